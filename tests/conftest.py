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
