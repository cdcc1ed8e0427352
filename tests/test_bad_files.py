"""Files and logs that are wrong in ways that no checksum shows."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT

import koetc_learn as kl
from koetc_learn.cli.main import main
from koetc_learn.io import tensor_files


def dictionary(kind, **config):
    return {"dictionary": {"kind": kind, "config": config}}


@pytest.mark.parametrize(
    "change",
    [
        dictionary("Autoencoder", n=1, hidden=[10**5, 10**5]),
        dictionary("Autoencoder", n=1, hidden=[1] * 10**5),
        dictionary("RBF", n=1, centres=10**12),
        dictionary("Fourier", n=10**12),
        dictionary("Polynomial", n=1, degree=10**9),
        dictionary("Monomials", exponents=[[50] * 2000]),
        dictionary("Polynomial", n=1, degree=5),
        {"delays": 10**9}, {"heartbeat": 0}, {"deadband": -1}, {"deadband": "0"}, {"alpha": 2}, {"gamma": 50},
        {"sample_time": 0}, {"state_names": []}, {"input_names": [1]}, {"track": [3]}, {"track": [0, 0]}, {"info": []},
        {"link": {"delay": 10**12}}, {"hold": 3}, {"outage": {"losses": 10**9, "rate": 0.5, "from_silence": True}},
    ],
    ids=lambda change: str(change)[:60],
)  # fmt: skip
def test_a_description_is_checked_before_anything_is_built(change, tmp_path):
    description, tensors, version = tensor_files.read(
        ROOT / "tests/fixtures/format_2/observer.safetensors", "controller", 9
    )
    tensor_files.write(tmp_path / "c", "controller", version, description | change, tensors)
    with pytest.raises(kl.KoetcError, match="valid controller"):
        kl.load(tmp_path / "c")


@pytest.mark.parametrize("name", ["format_1/rbf_delays", "format_2/observer"])
def test_no_tensor_can_be_cut_short_or_spoilt(name, tmp_path):
    description, tensors, version = tensor_files.read(ROOT / f"tests/fixtures/{name}.safetensors", "controller", 9)
    for key in (key for key, tensor in tensors.items() if tensor.ndim and key != "surrogate.transition"):
        for spoilt in (tensors[key][..., 1:], torch.nan * tensors[key]):
            tensor_files.write(tmp_path / "c", "controller", version, description, tensors | {key: spoilt})
            with pytest.raises(kl.KoetcError):
                kl.load(tmp_path / "c")


STEP, WAVE = np.arange(300), np.sin(np.arange(300.0) ** 2)


@pytest.mark.parametrize(
    ("x", "u", "cause"),
    [
        (np.exp(-STEP / 30), 0 * WAVE, "throughout"),
        (0 * WAVE + 3, WAVE, "is constant"),
        (1e200 * WAVE.cumsum(), WAVE, "Rescale"),
        (1.0 * (STEP == 299), 1.0 * (STEP == 0), "degenerate"),
    ],
)
def test_a_degenerate_log_is_refused_in_words(x, u, cause, tmp_path, capsys):
    data = kl.Trajectories(x[:, None], u[:, None])
    for make in (kl.design, kl.train, kl.fit):
        with pytest.raises(kl.KoetcError, match=cause):
            make(data, kl.Polynomial(1, 1), observer="auto", operating_point=[float(np.median(x))])
    pd.DataFrame({"x": x, "u": u}).to_csv(tmp_path / "a.csv", index=False)
    assert (
        main(["inspect", f"data.path={tmp_path}/a.csv", "data.states=[x]", "data.inputs=[u]", f"out={tmp_path}"]) == 0
    )
    assert capsys.readouterr().out.count("is constant") <= 1
