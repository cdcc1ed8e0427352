"""One self-contained HTML page."""

import base64
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import jinja2

from koetc_learn._support.display import Rows
from koetc_learn.io.files import write_text
from koetc_learn.verify.claims import Claim


class Section(NamedTuple):
    title: str
    text: str = ""
    table: Rows = ()
    image: Path | None = None  # a PNG file, which is embedded


class Verdict(NamedTuple):
    level: str  # "good", "caution" or "bad"
    text: str


class Advice(NamedTuple):
    level: str  # as a verdict's
    headline: str
    steps: Sequence[str]

    def __str__(self) -> str:
        return "\n  - ".join([f"What to do next: {self.headline}", *self.steps])


def write_report(
    path: Path,
    title: str,
    verdict: Verdict,
    claims: Sequence[Claim],
    warnings: Sequence[str],
    sections: Sequence[Section],
    advice: Advice | None = None,
) -> None:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters["base64"] = lambda image: base64.b64encode(image.read_bytes()).decode()
    template = environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8"))
    write_text(
        path,
        template.render(
            title=title, advice=advice, verdict=verdict, claims=claims, warnings=warnings, sections=sections
        ),
    )
