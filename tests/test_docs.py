"""The examples of each page run in order in an empty folder, with training cut short."""

import inspect
import re
import shlex
import sys
from functools import partial

import pytest
from helpers import QUICK, ROOT

import koetc_learn as kl
from koetc_learn.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(kl, "train", partial(kl.train, **QUICK))
    names = {"__name__": "example"}
    for language, code in examples(page):
        if language == "python":
            if file := re.match(r"# (\w+\.py)", code):
                (tmp_path / file[1]).write_text(code, "utf-8")
            exec(code, names)
        for line in re.findall(r"^koetc (.*)", code, re.MULTILINE):
            command, *settings = shlex.split(line, comments=True)
            if command in ("ablate", "reproduce") or "launcher=" in line:
                # These take minutes and run in test_cli.py; here Hydra composes the first job of each.
                settings = [re.sub(r"^(shard|seed|plant)=(\w+),.*", r"\1=\2", one) for one in settings]
                settings = ["--cfg", "job", *(one.replace("range(12)", "0") for one in settings)]
            elif command in ("train", "design", "simulate"):
                settings += ["evaluation.steps=30", "evaluation.starts=10"]
                settings += ["trainer.steps=2", "trainer.refine=0", "tuning.feature_steps=20"] * (command == "train")
            assert main([command, *settings]) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_names_every_public_object_and_argument():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    for name in kl.__all__:
        public = getattr(kl, name)
        assert f"`{name}" in page
        if inspect.isfunction(public):
            assert not set(inspect.signature(public).parameters) - set(re.findall(r"\w+", page)) - {"settings"}
