"""What is called certified holds for the loop that runs, with all of its options."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from helpers import linear_log, random_model
from rules import Extrapolating

import koetc_learn as kl
from koetc_learn.loop.triggers import LyapunovTrigger, PeriodicTrigger

ALPHA = 0.9
TURNING = 0.9 * np.array([[np.cos(0.4), -np.sin(0.4)], [np.sin(0.4), np.cos(0.4)]]), np.array([[0.0], [1.0]])


class Fading(kl.Hold):
    def __init__(self, stated=0.9):
        self.stated = stated

    def advance(self, now):
        return 0.9 * now.z

    def linear_step(self, feedback):
        return self.stated * np.eye(len(feedback.A))


def designed(A, B, alpha=ALPHA, **options):
    return kl.design(linear_log(A, B, 8, 10), kl.Polynomial(len(A), 1), alpha, Q=1, R=1, backend="torch", **options)


def simulated(controller, steps, rng):
    """On the lifted model. Two kicks at the start leave even the predictive hold with an error."""
    starts = rng.normal(size=(3, len(controller.A)))
    loops = [controller.runtime() for _ in starts]
    states, sent = [starts], []
    for step in range(steps):
        u, fired = map(np.array, zip(*(loop.step(x) for loop, x in zip(loops, states[-1], strict=True)), strict=True))
        states.append(
            states[-1] @ controller.A.T + u @ controller.B.T + 0.3 * (step < 2) * rng.normal(size=starts.shape)
        )
        sent.append(fired)
    return np.array(states), np.array(sent)


@pytest.mark.parametrize("hold", ["zoh", "predictive", Extrapolating(0.3), Fading()], ids=str)
@pytest.mark.parametrize("trigger", ["static", "dynamic", "lyapunov", LyapunovTrigger(caution=1)])
@pytest.mark.parametrize("seed", range(3))
def test_an_event_trigger_keeps_its_bound(seed, trigger, hold):
    rng = np.random.default_rng(seed)
    first = designed(*random_model(seed, 1 + seed, 1 + seed % 2, 1.05), trigger=trigger, hold=hold)
    for heartbeat, deadband in itertools.product([None, 1, 3], [0.0, 0.05]):
        controller = replace(first, heartbeat=heartbeat, deadband=deadband)
        assert kl.claims(controller).certified.holds
        states = simulated(controller, 30, rng)[0]
        V = ((states @ controller.lyapunov) * states).sum(-1)
        if trigger == "dynamic":  # what it has put by is at most the sum of its thresholds
            put_by = (controller.gamma**2 * np.square(states[:2]).sum(-1) + deadband**2).sum(0)
            bound = ALPHA ** np.arange(29)[:, None] * (V[2] + put_by) + deadband**2 / (1 - ALPHA)
            assert (V[2:] <= bound * (1 + 1e-6)).all()
        else:
            assert (V[3:] <= (ALPHA * V[2:-1] + deadband**2) * (1 + 1e-6)).all()


@pytest.mark.parametrize("hold", ["zoh", "predictive", Extrapolating(0.3), Fading()], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_a_period_is_certified_only_where_the_loop_that_runs_keeps_the_rate(seed, hold):
    model = TURNING if seed == 0 else random_model(seed, 1 + seed, 1 + seed % 2, 0.8 + 0.1 * seed)
    first, rng, verdicts = designed(*model, trigger="periodic", hold=hold), np.random.default_rng(seed), set()
    for period, heartbeat in itertools.product([1, 3, 13], [None, 2, 3, 20]):
        controller = replace(first, trigger_rule=PeriodicTrigger(period), heartbeat=heartbeat, deadband=0.1 * seed)
        verdicts.add(claim := kl.claims(controller).certified)
        if claim.holds:
            states, sent = simulated(controller, 160, rng)
            (interval,) = set(np.diff(np.flatnonzero(sent[:, 0])))
            assert f"{interval} steps apart" in claim.detail
            assert np.abs(states[156]).max() < 100 * ALPHA ** (156 / 2)
    assert any(claim.holds for claim in verdicts)


def test_a_heartbeat_that_undoes_a_period_is_named():
    claims = [
        kl.claims(designed(*TURNING, 0.95, trigger="periodic", period=13, heartbeat=h)).certified for h in (None, 3)
    ]
    assert [claim.holds for claim in claims] == [True, False]
    assert "heartbeat of 3" in claims[1].detail


def test_a_hold_is_not_believed_about_its_linear_step():
    model = np.array([[0.9]]), np.array([[0.2]])
    claims = [kl.claims(designed(*model, trigger="periodic", period=2, hold=Fading(s))) for s in (0.9, 0.8)]
    assert [one.certified.holds for one in claims] == [True, False]


def test_a_prediction_that_rounding_would_undo_is_not_certified():
    """An unstable model magnifies its own rounding by 1.5 in each step of silence."""
    options = {"trigger": "periodic", "hold": "predictive"}
    claims = [kl.claims(designed(np.array([[1.5]]), np.eye(1), period=period, **options)) for period in (20, 100)]
    assert [one.certified.holds for one in claims] == [True, False]
