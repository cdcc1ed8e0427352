import os

from koetc_learn.cli.main import tune_for_small_tensors

os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

import koetc_learn as kl

tune_for_small_tensors()  # before any test imports torch
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def pendulum():
    return kl.make_plant("pendulum")


@pytest.fixture(scope="session")
def pendulum_data():
    return kl.collect("pendulum", episodes=40)


@pytest.fixture(scope="session")
def manifold_data():
    return kl.collect("slow_manifold", episodes=30)


@pytest.fixture(scope="session")
def polynomial_data():
    return kl.collect("polynomial", episodes=60)


@pytest.fixture(scope="session")
def controller(pendulum_data):
    return kl.design(pendulum_data, kl.Polynomial(2, 3), 0.95, Q=1, R=0.1)


@pytest.fixture(autouse=True)
def shared_fits(request):
    """Not for a test that patches the product, that watches its devices and modes, or that is about repeating it."""
    module, name = request.module.__name__ if request.module else "", request.node.name
    patches = "monkeypatch" in request.fixturenames and module not in ("test_cli", "test_docs")  # these change folders
    own = patches or module in ("", "test_devices", "test_objects") or "seed" in name
    with pytest.MonkeyPatch.context() as patch:
        if not own:
            from shared_fits import share

            share(patch, module)
        yield
