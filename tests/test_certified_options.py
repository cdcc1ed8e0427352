"""Every "yes" of the first claim, against the two ends at work on the lifted model."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from helpers import linear_log
from rules import Extrapolating

import koetc_learn as kl

ALPHA, STEPS, PUSHED_AT = 0.8, 300, 7


def drawn(seed):
    """A linear plant, which its lifted model equals; how many of its states are measured; and options."""
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    A, B = np.array([[one_of(0.9, 1.03, 1.15), 0.3], [0.0, one_of(0.5, 0.8)]]), np.array([[0.1], [1.0]])
    acknowledged, trigger = one_of(True, True, False), one_of("static", "static", "dynamic", "lyapunov", "periodic")
    link = kl.Link(
        *one_of((0, None), (0.1, 1.2), (0.3, 2)), one_of(0, 0, 1, 3), acknowledged, acknowledged * one_of(0, 0.3, 0.8)
    )
    options = {
        "trigger": trigger, "hold": one_of("zoh", "zoh", "predictive", "predictive", Extrapolating(0.1)),
        "heartbeat": one_of(None, None, 1, 3), "deadband": one_of(0, 1e-4), "link": link,
    }  # fmt: skip
    options |= {"period": one_of(1, 2, 4)} if trigger == "periodic" else {}
    memory = one_of({}, {}, {"delays": 1}, {"observer": 2})
    return A, B, 1 if memory else 2, options | memory


def designed(A, B, outputs, options):
    log = linear_log(A, B, samples=30, episodes=15)
    log = kl.Trajectories([x[:, :outputs] for x in log.states], log.inputs)
    return kl.design(log, kl.Polynomial(outputs, 1), ALPHA, **options)


def distances(A, B, controller, rng):
    """Over the declared link, whose outages end where the claim does."""
    link, outage = controller.link, controller.outage
    sensor, actuator = controller.sensor_side(), controller.controller_side()
    pushed = outage is None or outage.covers_pushes(controller.loop)
    x, under_way, lost, found = rng.normal(size=2), [None] * link.delay, 0, []
    for step, (arrives, heard) in enumerate(zip(*link.drawn((STEPS,), rng), strict=True)):
        if (message := sensor.step(x[: controller.coords.n])) is not None:
            forced = not arrives and (lost == outage.losses or (step < 30 and not pushed))
            arrives, heard = (True, not link.lost_acknowledgements) if forced else (arrives, heard)
            lost = 0 if arrives else lost + 1
            if link.acknowledged:
                sensor.acknowledge(bool(heard))
        under_way.append(message if arrives else None)
        x = A @ x + B @ actuator.step(under_way.pop(0)) + (step == PUSHED_AT and pushed) * rng.normal(size=2)
        found.append(np.linalg.norm(x))
        if found[-1] > 1e9:
            break
    return np.array(found)


def checked(seed):
    """None if it is not certified, and else whether all runs kept to the claim."""
    A, B, outputs, options = drawn(seed)
    try:
        controller = designed(A, B, outputs, options)
    except kl.KoetcError:
        return None
    if not kl.claims(controller).certified.holds:
        return None
    outage, observer = controller.outage, controller.observer
    rate = max(ALPHA, outage.rate if outage else 0, observer.decay_rate if observer else 0)
    runs = [distances(A, B, controller, np.random.default_rng([seed, run])) for run in range(2)]
    # What is left of the first steps by the claim's rate, with room for the shape of V, and what the deadband allows.
    allowed = 30 * rate ** ((STEPS - 50) / 2), 1e-9 + 1e3 * controller.deadband
    return all(run[-1] <= allowed[0] * run[:40].max() + allowed[1] for run in runs)


def test_no_drawn_combination_of_options_is_falsely_certified():
    verdicts = {seed: checked(seed) for seed in range(50)}
    assert [drawn(seed) for seed, kept in verdicts.items() if kept is False] == []
    assert sum(kept is True for kept in verdicts.values()) >= 15


def unstable(growth=1.1, alpha=0.8, **options):
    return kl.design(linear_log(np.array([[growth]]), np.eye(1), 10, 30), kl.Polynomial(1, 1), alpha, **options)


def test_lost_acknowledgements_over_a_late_link_are_not_certified_and_do_diverge():
    controller = unstable(link=kl.Link(delay=3, acknowledged=True, lost_acknowledgements=0.8))
    with pytest.warns(kl.KoetcWarning, match="diverged"):
        kl.simulate(lambda x, u: 1.1 * x + u, controller, np.ones((50, 1)), 200)
    claim = kl.claims(controller).certified
    assert not claim.holds
    assert "together: delay, lost_acknowledgements" in claim.detail
    for link in (kl.Link(delay=3, acknowledged=True), kl.Link(acknowledged=True, lost_acknowledgements=0.8)):
        assert kl.claims(unstable(link=link)).certified.holds


def test_a_new_option_is_not_certified_until_an_argument_names_it():
    @dataclass(frozen=True)
    class Jittery(kl.Link):
        jitter: float = 0.0

    controller = unstable()
    assert kl.claims(replace(controller, link=Jittery())).certified.holds
    assert "without jitter" in kl.claims(replace(controller, link=Jittery(jitter=0.5))).certified.detail


def test_design_lowers_gamma_for_a_proof_that_covers_pushes():
    controller = unstable(1.3, 0.95, hold="predictive", link=kl.Link(0.1, 1.2, acknowledged=True))
    assert controller.outage.from_silence
    assert controller.outage.losses >= 4
