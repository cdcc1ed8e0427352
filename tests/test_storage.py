import json
import os
import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest
import safetensors
import safetensors.torch
from helpers import DICTIONARIES, ROOT

import koetc_learn as kl
from koetc_learn.io import tensor_files

FIXTURES_2 = ROOT / "tests/fixtures/format_2"
FIXTURES = ROOT / "tests/fixtures/format_1"


@pytest.fixture
def saved(controller, tmp_path):
    controller.save(tmp_path / "c.safetensors")
    return tmp_path / "c.safetensors"


@pytest.mark.parametrize("name", DICTIONARIES)
def test_round_trip(name, tmp_path):
    data = kl.collect("polynomial", noise=0.002)
    options = {
        "delays": 1,
        "hold": "predictive",
        "trigger": "dynamic",
        "input_limits": (-1, np.inf),
        "heartbeat": 9,
    }
    controller = kl.design(data, DICTIONARIES[name](), 0.8, **options)
    controller.save(tmp_path / "new folder/c.safetensors")
    for twin in (kl.load(tmp_path / "new folder/c.safetensors"), pickle.loads(pickle.dumps(controller))):
        assert twin.info == controller.info
        for plant in ("polynomial", None):
            runs = [kl.simulate(plant, one, [0.9, 0.9], 30, noise=0.01) for one in (controller, twin)]
            np.testing.assert_array_equal(runs[0].inputs, runs[1].inputs)


@pytest.mark.parametrize("name", json.loads((FIXTURES / "recorded.json").read_text()))
def test_released_controllers_give_their_recorded_outputs(name):
    recorded, controller = (
        json.loads((FIXTURES / "recorded.json").read_text())[name],
        kl.load(FIXTURES / f"{name}.safetensors"),
    )
    loop = controller.runtime()
    inputs, sent = zip(*(loop.step(x) for x in recorded["x"]), strict=True)
    assert list(sent) == recorded["sent"]
    np.testing.assert_allclose(inputs, recorded["u"], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(
        kl.simulate(None, controller, recorded["x"][0], 3).states[-1], recorded["surrogate"], rtol=1e-9
    )
    assert kl.claims(controller).certified.holds


@pytest.mark.parametrize("name", json.loads((FIXTURES_2 / "recorded.json").read_text()))
def test_controllers_of_format_2_give_their_recorded_outputs(name):
    recorded = json.loads((FIXTURES_2 / "recorded.json").read_text())[name]
    controller = kl.load(FIXTURES_2 / f"{name}.safetensors")
    loop = controller.runtime()
    inputs, sent = zip(*(loop.step(x, recorded["setpoint"]) for x in recorded["x"]), strict=True)
    assert list(sent) == recorded["sent"]
    np.testing.assert_allclose(inputs, recorded["u"], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(kl.simulate(None, controller, recorded["x"][0], 9).states[-1], recorded["surrogate"])


def test_the_checkpoint_of_format_2_resumes(tmp_path):
    shutil.copy(FIXTURES_2 / "checkpoint.safetensors", tmp_path)
    with np.load(FIXTURES_2 / "checkpoint_data.npz") as log:
        data = kl.Trajectories(log["states"], log["inputs"])
    options = {"observer": 2, "track": [0], "steps": 4, "refine": 0, "progress": False}
    controller = kl.train(data, kl.Autoencoder(1, 2, [4]), 0.7, out=tmp_path, resume=True, **options)
    assert [entry["step"] for entry in controller.info["training"]["history"]] == [0, 2, 4]


def test_the_files_of_a_run_with_a_region_and_an_angle(tmp_path):
    """A checkpoint of format 3, and a controller of format 2 with its optional tensors."""
    folder = ROOT / "tests/fixtures/format_3"
    recorded, controller = (
        json.loads((folder / "recorded.json").read_text()),
        kl.load(folder / "controller.safetensors"),
    )
    inputs, sent = zip(*map(controller.runtime().step, recorded["x"]), strict=True)
    assert list(sent) == recorded["sent"]
    np.testing.assert_allclose(inputs, recorded["u"], rtol=1e-9)
    assert kl.region(controller).level == pytest.approx(recorded["level"], rel=0.05)

    shutil.copy(folder / "checkpoint.safetensors", tmp_path)
    with np.load(FIXTURES / "checkpoint_data.npz") as log:
        data = kl.Trajectories(log["states"], log["inputs"], angles={0: 360})
    options = {"trigger": "lyapunov", "objective": kl.Objective(region=1), "steps": 12, "progress": False}
    resumed = kl.train(data, kl.Autoencoder(2, 2, [4]), 0.7, out=tmp_path, resume=True, **options)
    assert [entry["step"] for entry in resumed.info["training"]["history"]] == [0, 10, 12]


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("kind", ["noise", "observer"])
def test_a_checkpoint_resumes_with_its_deadband(tmp_path, version, kind):
    """Each was stopped after ten steps, with the gain and the deadband that are recorded beside it."""
    folder = ROOT / f"tests/fixtures/format_{version}"
    recorded = json.loads((folder / f"{kind}.json").read_text())
    with np.load(FIXTURES_2 / "checkpoint_data.npz" if kind == "observer" else folder.with_name("noisy.npz")) as log:
        data = kl.Trajectories(log["states"], log["inputs"])
    options = {"observer": 2, "track": [0]} if kind == "observer" else {}
    options |= {"refine": 0, "out": tmp_path, "resume": True, "progress": False}
    for steps, safeguards in ((10, False), (12, True)):
        shutil.copy(folder / f"{kind}.safetensors", tmp_path / "checkpoint.safetensors")
        objective = kl.Objective(safeguards=safeguards)
        resumed = kl.train(data, kl.Autoencoder(data.n, 2, [4]), 0.7, steps=steps, objective=objective, **options)
        assert resumed.info["training"]["step"] == steps
        if not safeguards:
            np.testing.assert_allclose(resumed.gain, recorded["gain"], rtol=0.02, atol=1e-3)
            # Without an observer, format 3 measured the deadband by the noise, which the metric moves otherwise.
            assert resumed.deadband == pytest.approx(
                recorded["deadband"], rel=0.3 if (version, kind) == (3, "noise") else 1e-3
            )


def test_the_released_checkpoint_resumes(tmp_path):
    shutil.copy(FIXTURES / "checkpoint.safetensors", tmp_path)
    with np.load(FIXTURES / "checkpoint_data.npz") as log:
        data, best_gain = kl.Trajectories(log["states"], log["inputs"]), log["gain"]
    options = {"refine": 0, "out": tmp_path, "resume": True, "progress": False}
    as_stored = kl.train(
        data, kl.Autoencoder(2, 2, [4]), 0.7, steps=10, objective=kl.Objective(safeguards=False), **options
    )
    np.testing.assert_allclose(as_stored.gain, best_gain, rtol=1e-4)
    shutil.copy(FIXTURES / "checkpoint.safetensors", tmp_path)
    history = kl.train(data, kl.Autoencoder(2, 2, [4]), 0.7, steps=20, **options).info["training"]["history"]
    assert [entry["step"] for entry in history] == [0, 10, 20]


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda raw: raw[: len(raw) // 2], "truncated"),
        (lambda raw: b"", "truncated"),
        (lambda raw: raw[:-1] + bytes([raw[-1] ^ 1]), "checksum"),
        (lambda raw: raw.replace(b'"format_version":"1"', b'"format_version":"9"'), "newer.*Upgrade"),
        (lambda raw: pickle.dumps({"a": 1}), "another kind"),
        (lambda raw: safetensors.torch.save({}), "not a koetc_learn controller"),
    ],
)
def test_damaged_files(saved, damage, words):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(kl.KoetcError, match=words):
        kl.load(saved)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"gamma": 5.0}, "gamma must be"),
        ({"alpha": 0.01}, "eigenvalue check"),
        ({"dictionary": {"kind": "this.s", "config": {}}}, "Import the module"),
    ],
)
def test_an_edited_file_is_neither_believed_nor_run(saved, change, words, capsys):
    description, tensors, _ = tensor_files.read(saved, "controller", 1)
    tensor_files.write(saved, "controller", 1, description | change, tensors)
    with pytest.raises(kl.KoetcError, match=words):
        kl.load(saved)
    assert not capsys.readouterr().out  # importing `this` would print


def test_a_failed_save_keeps_the_old_file(controller, saved, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(kl.KoetcError, match="No space"):
        replace(controller, deadband=1.0).save(saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


def test_the_files_of_format_5_and_of_model_2_give_their_recorded_outputs():
    """Each has a measured disturbance and reduced states."""
    folder = ROOT / "tests/fixtures/format_5"
    recorded = json.loads((folder / "recorded.json").read_text())
    for name in ("measured", "observed"):
        loop = kl.load(folder / f"{name}.safetensors").runtime()
        steps = [loop.step(x, exogenous=d) for x, d in zip(recorded["x"], recorded["d"], strict=True)]
        np.testing.assert_allclose([[*u, sent] for u, sent in steps], recorded[name], rtol=1e-8, atol=1e-10)
    states = kl.load(folder / "model.safetensors").simulate(recorded["x"][0], recorded["d"], recorded["d"])
    np.testing.assert_allclose(states, recorded["model"], rtol=1e-8, atol=1e-10)
