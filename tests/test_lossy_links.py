"""Designing, training and running over a `Link`."""

import json
from functools import cache

import numpy as np
import pytest
import torch
from compiled import Actuator, Compiled, Loop
from helpers import QUICK, ROOT, TWO_LAGS, UNSTABLE, Radio, linear_design, linear_log, pd_feedback, random_model

import koetc_learn as kl
from koetc_learn._support.devices import to_tensor
from koetc_learn.cli.main import main
from koetc_learn.loop.scenario import Scenario
from koetc_learn.models.dynamics import MeasuredDynamics, behind
from koetc_learn.training.gradients import _ahead, replayed

LINKS = {
    "acknowledged": kl.Link(0.3, 3, acknowledged=True),
    "blind": kl.Link(0.3, 3),
    "late": kl.Link(delay=2),
    "all": kl.Link(0.3, 3, 2, True),
}
MODEL = random_model(2, 3, 1, radius=1.05)


def plant(x, u):
    return x @ MODEL[0].T + u @ MODEL[1].T


@cache
def measured(link, hold, **options):
    return kl.design(linear_log(*MODEL), kl.Polynomial(3, 1), 0.9, hold=hold, link=LINKS[link], **options)


@cache
def tracking(link, hold):
    return linear_design(TWO_LAGS.log(), track=[0], hold=hold, link=LINKS[link], input_limits=(-5, 5))


def closed(radio, steps, setpoint=1.0, load=0.0, rig=TWO_LAGS):
    x, rows = rig.rest, []
    for k in range(steps):
        u, sent = radio.step(rig.measure(x), [setpoint * (k >= 10)])
        rows.append([rig.measure(x)[0], u[0], sent])
        x = rig(x, u + load)
    return np.array(rows).T


@pytest.mark.parametrize(("loss", "burst"), [(0.3, 3), (0.7, 3), (0.2, None)])
def test_the_link_has_its_share_and_its_bursts(loss, burst):
    down = ~kl.Link(loss, burst).drawn((200, 1000), np.random.default_rng(0))[0]
    assert down.mean() == pytest.approx(loss, rel=0.03)
    assert down.sum() / (np.diff(down * 1, prepend=0) > 0).sum() == pytest.approx(burst or 1 / (1 - loss), rel=0.03)


@pytest.mark.parametrize(
    "given", [{"loss": 1}, {"loss": 30}, {"loss": 0.8, "burst": 2}, {"delay": 0.5}, {"acknowledged": "no"}]
)
def test_an_impossible_link_is_refused(given):
    with pytest.raises(kl.KoetcError, match=list(given)[-1]):
        kl.Link(**given)


@pytest.mark.parametrize("hold", ["zoh", "predictive"])
@pytest.mark.parametrize("link", LINKS)
def test_the_simulator_and_training_run_what_the_two_ends_do(link, hold):
    controller, x0, rng = measured(link, hold), np.array([1.0, -1, 0.5]), np.random.default_rng(0)
    arrives = controller.link.drawn((40,), rng)[0]
    run, radio = kl.simulate(plant, controller, x0, 40, losses=~arrives), Radio(controller, arrives)
    inputs, sent = zip(*map(radio.step, run.states[:-1]), strict=True)
    assert list(sent) == run.sent.tolist()
    np.testing.assert_allclose(inputs, run.inputs, atol=1e-9)

    (A, B), link, loop = map(torch.tensor, MODEL), controller.link, controller.law.centred().converted(to_tensor)
    model = behind(MeasuredDynamics(lambda x, u: x @ A.T + u @ B.T, controller.coords, noise=0.0), link.delay, 1)
    scenario, up = Scenario.from_log(model, loop, torch.tensor(x0)[None, None], 40, rng), torch.tensor(arrives)
    losses = {name: up.view(-1, 1, 1, 1, 1) for name in ("arrives", "heard") if getattr(scenario, name) is not None}
    runs = kl.rollout(model, loop, scenario._replace(**losses))
    np.testing.assert_allclose(runs.states[0, 0, 0], run.states, atol=1e-6)
    # The likelihood ratio replays the same levels and decisions.
    levels, margins = replayed(loop.policy, _ahead(loop, loop.lift(runs["window"])[:-1], runs), runs)
    torch.testing.assert_close(levels, runs["level"])
    assert ((margins > 0) == (runs["sent"] > 0))[margins != 0].all()


@pytest.mark.parametrize("hold", ["zoh", "predictive"])
def test_across_a_known_delay_the_model_runs_as_without_one(hold):
    late, x0 = measured("late", hold), np.array([1.0, -1, 0.5])
    prompt = kl.design(linear_log(*MODEL), kl.Polynomial(3, 1), 0.9, hold=hold)
    run = kl.simulate(plant, late, x0, 32)
    np.testing.assert_allclose(run.states[2:], kl.simulate(plant, prompt, run.states[2], 30).states, atol=1e-7)


def test_an_observer_looks_across_the_delay():
    log, options = UNSTABLE.log(feedback=pd_feedback, noise=0.001), {"track": [0], "setpoint": [0.3]}
    aware, unaware = (linear_design(log, track=[0], link=link) for link in (kl.Link(delay=4), None))
    assert abs(UNSTABLE.run(aware, setpoint=options["setpoint"]).states[-50:, 0] - 0.3).max() < 0.05
    with pytest.warns(kl.KoetcWarning, match="diverged"):
        UNSTABLE.run(unaware, setpoint=options["setpoint"], delay=4)


@pytest.mark.parametrize("hold", ["zoh", "predictive"])
@pytest.mark.parametrize("answer", [False, None])
def test_a_long_outage_does_not_wind_the_observer_up(answer, hold):
    controller, up = tracking("acknowledged", hold), (np.arange(200) < 5) | (np.arange(200) >= 95)
    y, u, sent = closed(Radio(controller, up, [one or answer for one in up]), 200)
    assert sent[10:96].all()
    expected = closed(Radio(controller, [True] * 200), 115)
    np.testing.assert_allclose([y[95:], u[95:]], expected[:2, 10:], atol=0.02)


@pytest.mark.parametrize("hold", ["zoh", "predictive"])
def test_lost_acknowledgements_do_not_part_the_ends_for_good(hold):
    confirmed = (np.arange(400) < 5) | (np.arange(400) >= 200)
    y, _, sent = closed(Radio(tracking("acknowledged", hold), [True] * 400, confirmed), 400, load=0.5)
    assert np.abs(y[100:200] - 1).max() < 0.1
    assert (np.abs(y[-50:] - 1).max() < 0.05, sent[-50:].mean() < 0.3) == (True, True)


def test_an_answer_that_comes_late_is_not_taken_for_the_newer_message():
    sensor = measured("acknowledged", "zoh").sensor_side(True, True)
    first, second = sensor.step([1.0, 0, 0]), sensor.step([1.0, 0, 0])
    sensor.acknowledge(True, first)
    third = sensor.step([1.0, 0, 0])
    sensor.acknowledge(True, third)
    assert (second is None, third is None, sensor.step([1.0, 0, 0])) == (False, False, None)
    sensor.acknowledge(False)
    assert sensor.step([1.0, 0, 0]) is None


def test_a_program_that_never_answers_is_told_so():
    sensor = measured("acknowledged", "zoh").sensor_side()
    with pytest.warns(kl.KoetcWarning, match="no answer"):
        assert all(sensor.step([1.0, 0, 0]) for _ in range(100))


def test_a_program_that_answers_only_when_a_late_message_acts_is_told_so():
    sensor = measured("all", "zoh").sensor_side(True, True)
    earlier = sensor.step([1.0, 0, 0])

    def answered_late(message):
        for _ in range(100):
            message, answer = sensor.step([1.0, 0, 0]), message
            sensor.acknowledge(True, answer)

    with pytest.warns(kl.KoetcWarning, match="when the radio has it"):
        answered_late(earlier)


def test_in_c_an_acknowledgement_keeps_an_input_by_hand(tmp_path):
    controller = tracking("acknowledged", "predictive")
    python, c = controller.sensor_side(True), Loop(code := Compiled(controller, tmp_path, "float64"))
    applied, compared = None, 0
    for y in np.random.default_rng(0).normal(size=(20, controller.coords.n)):
        ours, theirs = python.step(y, applied=applied), c.sense(y)
        code.library.koetc_applied(c.state, code.pointer(applied := np.full(controller.coords.m, y[0])))
        python.acknowledge(True), c.acknowledge(True)
        np.testing.assert_allclose(np.frombuffer(theirs or b""), np.frombuffer(ours or b""), atol=1e-8)
        compared += ours is not None
    assert compared > 5


def test_any_controller_retries_when_it_is_told_of_a_loss(controller):
    sensor = controller.sensor_side()
    first = sensor.step([1.0, 0])
    sensor.acknowledge(False)
    assert (sensor.step([1.0, 0]), sensor.step([1.0, 0])) == (first, None)


@pytest.mark.parametrize("hold", ["zoh", "predictive"])
@pytest.mark.parametrize("make", [measured, tracking])
def test_python_and_c_talk_over_the_link(make, hold, tmp_path):
    controller, frame, rng = make("all", hold), {"sequence": True, "checksum": True}, np.random.default_rng(0)
    code, losses = Compiled(controller, tmp_path, "float64", **frame), kl.Link(0.3, 3, 0, True, 0.2).drawn((150,), rng)
    ys, setpoint = np.repeat(rng.normal(size=(15, controller.coords.n)), 10, 0), [0.5] if controller.track else None
    ends = {}, {"sensor": Loop(code)}, {"actuator": Actuator(code)}, {"sensor": Loop(code), "actuator": Actuator(code)}
    runs = [
        [radio.step(y, setpoint) for y in ys] for radio in (Radio(controller, *losses, **end, **frame) for end in ends)
    ]
    for run in runs[1:]:
        assert [sent for _, sent in run] == [sent for _, sent in runs[0]]
        np.testing.assert_allclose([u for u, _ in run], [u for u, _ in runs[0]], atol=1e-8)
    assert code.library.koetc_selftest() == 0


def test_a_blind_link_gets_a_heartbeat_unless_one_is_given():
    assert [measured("blind", "zoh", **given).heartbeat for given in ({}, {"heartbeat": 30})] == [5, 30]
    assert measured("acknowledged", "zoh").heartbeat is measured("late", "zoh").heartbeat is None


def test_the_simulator_takes_the_controllers_link_or_another():
    controller, x0 = measured("acknowledged", "zoh"), np.ones((50, 3))
    own, perfect = (kl.simulate(plant, controller, x0, 30, link=link) for link in (None, kl.Link()))
    assert (own.delivered.sum() < 0.8 * own.sent.sum(), (perfect.delivered == perfect.sent).all()) == (True, True)
    assert kl.simulate(plant, controller, x0[0], 9, losses=[True, False, True]).delivered.tolist()[:3] == [0, 1, 0]
    with pytest.raises(kl.KoetcError, match="True or False for each step"):
        kl.simulate(plant, controller, x0, losses=0.3)


def test_training_shortens_the_heartbeat_of_a_blind_link_for_less_error():
    log, link = TWO_LAGS.log(), LINKS["blind"]
    made = [
        kl.train(
            log,
            kl.Polynomial(1, 1),
            0.9,
            observer="auto",
            track=[0],
            link=link,
            objective=kl.Objective(error_ceiling=ceiling),
            **QUICK | {"steps": 0},
        )
        for ceiling in (1.02, 3)
    ]
    assert made[0].heartbeat < made[1].heartbeat


def test_a_link_that_is_too_poor_is_said_to_be(pendulum_data):
    with pytest.warns(kl.KoetcWarning, match="too poor") as told:
        kl.train(pendulum_data, kl.Polynomial(2, 1), 0.95, link=kl.Link(0.5, 12, acknowledged=True), **QUICK)
    assert ["whatever the controller" in str(one.message) for one in told if "too poor" in str(one.message)] == [
        True,
        False,
    ]


def test_a_controller_of_format_4_gives_its_recorded_outputs():
    recorded = json.loads((ROOT / "tests/fixtures/format_4/link.json").read_text())
    controller = kl.load(ROOT / "tests/fixtures/format_4/link.safetensors")
    inputs, sent = zip(*map(Radio(controller, recorded["arrives"]).step, recorded["x"]), strict=True)
    assert (controller.link, list(sent), controller.outage.losses) == (
        LINKS["all"],
        recorded["sent"],
        recorded["losses"],
    )
    np.testing.assert_allclose(inputs, recorded["u"], rtol=1e-9, atol=1e-12)


def test_the_commands_take_a_link(tmp_path, capsys):
    link, few = (
        ["link.loss=0.2", "link.acknowledged=true", "heartbeat=8"],
        ["evaluation.starts=5", "evaluation.steps=30"],
    )
    assert main(["design", "plant=linear", "dictionary=linear", *link, *few, f"out={tmp_path}"]) == 0
    assert "tolerates an outage" in (tmp_path / "report.html").read_text("utf-8")
    assert (
        main(
            [
                "simulate",
                "plant=linear",
                f"controller={tmp_path}",
                "link.loss=0.4",
                "link.burst=2",
                *few,
                f"out={tmp_path}/s",
            ]
        )
        == 0
    )
    frame = ["sequence=true", "checksum=true", "timeout=40", "fallback=[0]"]
    assert main(["export", f"controller={tmp_path}", "format=c", *frame, f"out={tmp_path}/c"]) == 0
    assert "koetc_timed_out" in (tmp_path / "c/koetc.h").read_text("utf-8")
