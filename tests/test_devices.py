from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import DICTIONARIES, QUICK, random_model
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._pytree import tree_map_only

import koetc_learn as kl
from koetc_learn._support import devices
from koetc_learn._support.arrays import like
from koetc_learn.training import driver

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


def through_both_layers(A, B, backend="auto"):
    A.requires_grad_()
    gamma = kl.ThresholdLayer(0.9, backend)(A, B, kl.GainLayer(0.9, backend)(A, B))
    return gamma, torch.autograd.grad(gamma.sum(), A)[0]


def test_layers_stay_on_a_device_that_has_no_values():
    A, B = torch.empty(5, 3, 3, device="meta"), torch.empty(5, 3, 2, device="meta")
    assert [(result.shape, result.is_meta) for result in through_both_layers(A, B)] == [
        ((5,), True),
        ((5, 3, 3), True),
    ]
    with FakeTensorMode():
        gamma, _ = through_both_layers(torch.empty(6, 6), torch.empty(6, 1))
    assert gamma.shape == ()


@pytest.mark.parametrize("hold", ["zoh", "predictive"])
@pytest.mark.parametrize("name", DICTIONARIES)
def test_a_whole_training_step_stays_on_the_device(polynomial_data, name, hold):
    """A meta tensor cannot be read, sent through NumPy, or mixed with one that was left on the CPU."""
    module = kl.training_module(polynomial_data, DICTIONARIES[name](), 0.7, hold=hold, input_limits=(-2, 2))
    module.to("meta")
    loss, surrogate = module.loss, kl.design(polynomial_data, kl.Polynomial(2, 1), 0.7).surrogate
    for holder in (loss, loss.task, loss.gradient, loss.task.plant):
        moved = tree_map_only(torch.Tensor, lambda tensor: tensor.to("meta"), vars(holder))
        vars(holder).update(moved)
    loss.task.plant = replace(loss.task.plant, step=surrogate.converted(like(module.first)).evaluator())
    total, _, carried = loss(module.learner(), module.carried, np.random.default_rng(0))
    total.backward()
    assert carried.is_meta
    assert all(parameter.grad.is_meta for parameter in module.parameters())


def test_a_foreign_default_device_captures_nothing(polynomial_data, tmp_path):
    dictionary, model = kl.Autoencoder(2), [torch.tensor(part) for part in random_model(0, 3, 1)]
    with torch.device("meta"):
        for backend in ("torch", "cvxpylayers"):
            assert through_both_layers(*model, backend)[0].item() > 0
        kl.train(polynomial_data, dictionary, 0.7, **QUICK | {"refine": 2}).save(tmp_path / "c.safetensors")
        controller = kl.load(tmp_path / "c.safetensors")
        assert kl.simulate("polynomial", controller, [0.5, 0.5]).converged
        assert controller.runtime().step([0.5, 0.5])[1]


@pytest.mark.parametrize("cause", ["asked for", "no float64"])
def test_single_precision_networks_give_a_double_precision_certificate(polynomial_data, monkeypatch, cause):
    if cause == "no float64":
        monkeypatch.setattr(devices, "has_float64", lambda device: False)
    precision = "float32" if cause == "asked for" else "float64"
    module = kl.training_module(polynomial_data, kl.Autoencoder(2), 0.7, steps=10, refine=2, precision=precision)
    assert module.first.dtype == torch.float32
    controller = driver.run(module, progress=False)
    assert controller.A.dtype == np.float64
    assert controller.info["training"]["result"]["score"] < controller.info["training"]["start"]["score"]


@pytest.mark.skipif(torch.accelerator.is_available(), reason="a GPU is present")
@pytest.mark.parametrize("device", ["gpu", "cuda", "cuda:1", "mps"])
def test_an_absent_gpu(polynomial_data, device):
    with pytest.raises(kl.KoetcError, match="No GPU"):
        kl.train(polynomial_data, kl.Autoencoder(2), 0.7, device=device)


@needs_cuda
@pytest.mark.parametrize("backend", ["torch", "cvxpylayers"])
def test_layers_on_cuda(backend):
    model = [torch.tensor(part) for part in random_model(0, 6, 2)]
    results = through_both_layers(*(part.cuda() for part in model), backend)
    for ours, expected in zip(results, through_both_layers(*model, backend), strict=True):
        torch.testing.assert_close(ours, expected.cuda(), rtol=1e-4, atol=1e-6)


@needs_cuda
@pytest.mark.parametrize("name", DICTIONARIES)
def test_trained_on_cuda_and_loaded_on_the_cpu(polynomial_data, name, tmp_path):
    kl.train(polynomial_data, DICTIONARIES[name](), 0.7, device="gpu", out=tmp_path, **QUICK | {"refine": 2})
    assert kl.simulate("polynomial", kl.load(tmp_path / "controller.safetensors"), [0.5, 0.5]).converged
