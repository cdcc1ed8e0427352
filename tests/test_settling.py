"""Messages to settle, and the rivals that are measured by them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import QUICK, UNSTABLE, linear_log, pd_feedback, problem_of

import koetc_learn as kl
from koetc_learn.cli.main import main
from koetc_learn.report.comparison import (
    DEADBAND,
    ON_DELTA,
    PERIODIC,
    SAME_LIFT,
    Comparison,
    Point,
    matching,
    periodic_policy,
)
from koetc_learn.report.judgement import Judgement
from koetc_learn.report.protocol import SETTLING, Figures, Protocol

LINEAR = kl.Polynomial(2, 1)


@pytest.fixture(scope="module")
def baseline(pendulum_data):
    return kl.design(pendulum_data, LINEAR, 0.95, Q=1, R=0.1)


@pytest.mark.parametrize("period", [1, 4])
def test_a_state_that_shrinks_by_a_fixed_factor(baseline, period):
    metrics = kl.simulate(lambda x, u: 0.9 * x, baseline, [1.0, -2.0], 100, period=period).metrics()
    steps = np.ceil(np.log(0.01) / np.log(0.9))
    assert (metrics.settled, metrics.settling, metrics.messages) == (1, steps, np.ceil(steps / period))
    assert metrics.steady_rate == pytest.approx(1 / period, abs=0.02)
    assert metrics.steady_error == pytest.approx(np.sqrt(5 * np.mean(0.81 ** np.arange(50, 101))))


def test_along_a_ray_the_static_trigger_sends_once_for_each_factor_of_one_plus_gamma(baseline):
    metrics = kl.simulate(lambda x, u: 0.999 * x, baseline, [1.0, 1.0], 5000).metrics()
    assert metrics.messages == np.ceil(np.log(100) / np.log(1 + baseline.gamma))


def test_a_slower_loop_sends_a_smaller_share_and_no_fewer_messages(baseline):
    fast, slow = (kl.simulate(lambda x, u, a=a: a * x, baseline, [1.0, 1.0], 600).metrics() for a in (0.98, 0.99))
    assert slow.sent < 0.6 * fast.sent
    assert slow.messages >= fast.messages


def test_a_state_must_stay_within_the_band(baseline):
    factors = iter([0.001, 1, 50, 0.1, 1, 1])
    assert kl.simulate(lambda x, u: x * next(factors), baseline, [1.0, 1.0], 6).metrics().settling == 4


@pytest.mark.parametrize("plant", [lambda x, u: 0 * x + 0.05, lambda x, u: 9 * x], ids=["stalls", "diverges"])
@pytest.mark.filterwarnings("ignore:.*diverged")
def test_a_run_that_never_settles_is_no_saving(baseline, plant):
    metrics = kl.simulate(plant, baseline, [1.0, 1.0], 50).metrics()
    assert (metrics.settled, metrics.messages, metrics.settling) == (0, 50, 50)


@pytest.mark.parametrize("hold", ["zoh", "predictive"])
def test_bytes_are_those_that_the_sensor_side_sends(pendulum_data, hold):
    controller = kl.design(pendulum_data, kl.Polynomial(2, 3), 0.95, Q=1, R=0.1, hold=hold)
    run = kl.simulate("pendulum", controller, [1.0, 0.0], 400)
    metrics = run.metrics()
    for compact, expected in ((True, metrics.bytes), (False, metrics.default_bytes)):
        sensor = controller.sensor_side(compact=compact)
        assert sum(len(sensor.step(x) or b"") for x in run.states[: int(metrics.settling)]) == expected


def test_the_longer_runs_leave_the_older_figures_as_they_were(baseline):
    protocol = Protocol(kl.make_plant("pendulum"), starts=20, steps=30)
    whole, short = (
        protocol.outcomes(baseline)[0].figures,
        kl.simulate("pendulum", baseline, protocol.starts_for(baseline), 30).metrics(),
    )
    assert (whole.sent, whole.cost, whole.converged) == (short.sent, short.cost, short.converged)
    assert short.settled < whole.settled == 20


def test_a_loop_that_stalls_short_of_the_band_gets_a_bad_verdict(baseline):
    stalling = kl.Plant(lambda x, u: 0.5 * x + 0.01, [1, 1], steps=20)
    verdict = Judgement(baseline, Protocol(stalling, x0=[1.0, 1.0])).verdict()
    assert (verdict.level, "did not settle" in verdict.text) == ("bad", True)


def test_the_periodic_gain_of_a_lift_is_its_own_at_a_period_of_one():
    data = kl.collect("slow_manifold")
    lifted = kl.design(data, kl.Monomials([[1, 0], [0, 1], [2, 0]]), 0.9, Q=1, R=0.1, scale=True)
    np.testing.assert_allclose(periodic_policy(lifted, 1).K, lifted.gain, rtol=1e-4, atol=1e-6)


def test_a_rival_is_matched_only_where_it_loses_no_run_and_keeps_pace():
    base = Figures(0.5, 0.5, 10.0, 9, 9, 0, settled=9, messages=20, settling=40)
    changes = [{"messages": 2, "settled": 8}, {"messages": 3, "settling": 50}, {"messages": 4, "cost": 12.0}]
    changes += [{"messages": 5, "cost": 11.0}, {"messages": 6, "cost": 9.0}]
    points = [Point(k, replace(base, **change), None, None) for k, change in enumerate(changes)]
    assert [point.setting for point in matching(points, base, base, SETTLING)] == [3, 4]
    assert not matching(points[:3], base, base, SETTLING)


def test_the_verdict_names_a_rival_that_is_better(pendulum_data, baseline):
    judgement = Judgement(
        replace(baseline, heartbeat=1),
        Protocol(kl.make_plant("pendulum"), starts=10),
        problem_of(pendulum_data, 0.95, Q=1, R=0.1),
    )
    assert set(judgement.main.curves) == {
        SAME_LIFT,
        PERIODIC,
        ON_DELTA,
        DEADBAND,
    }
    judgement.main.figures = replace(judgement.metrics, cost=2 * judgement.metrics.cost)
    assert "sends less at less cost" in judgement.verdict().text


def test_with_noise_the_report_gives_the_steady_rate_and_error(tmp_path, capfd):
    arguments = ["plant=polynomial", "dictionary=linear", "noise=0.01", "evaluation.starts=10", f"out={tmp_path}"]
    assert main(["design", *arguments]) == 0
    assert "steady rate" in capfd.readouterr().out
    assert 0.002 < json.loads((tmp_path / "metrics.json").read_text())["steady_error"] < 0.05


def test_a_lower_settling_ceiling_gives_a_faster_loop(pendulum_data):
    def settling(ceiling):
        objective = kl.Objective(settling_ceiling=ceiling, cost=6.0)
        options = QUICK | {"steps": 30, "refine": 10, "backend": "torch", "hold": "predictive"}
        controller = kl.train(pendulum_data, LINEAR, 0.95, Q=1, R=0.1, objective=objective, **options)
        return controller.info["training"]["result"]["settling"]

    assert settling(0.6) < 0.95 * settling(1.5)


@pytest.mark.parametrize("options", [{}, {"noise": 0.02, "disturbance": 0.002, "drop_rate": 0.1}])
def test_policies_in_one_batch_run_as_they_do_alone(pendulum, controller, options):
    protocol = Protocol(pendulum, starts=6, steps=20, **options)
    policies = [periodic_policy(controller, period) for period in (1, 3, 7)]
    for policy, together in zip(policies, protocol.outcomes(controller, policies), strict=True):
        (alone,) = protocol.outcomes(controller, [policy])
        np.testing.assert_allclose(together.run.states, alone.run.states, atol=1e-9)
        assert together.figures.messages == alone.figures.messages


def compared(controller, data, protocol, *alpha, starts=50, **options):
    return Comparison(controller, protocol, problem_of(data, *alpha, **options), starts)


def test_under_noise_a_rival_is_costed_as_the_baseline_is(pendulum, pendulum_data):
    protocol = Protocol(pendulum, noise=0.05, starts=5, steps=40)
    linear = kl.design(pendulum_data, kl.Polynomial(2, 1), 0.95)
    first = compared(linear, pendulum_data, protocol, 0.95).curves[SAME_LIFT][0]
    alone = kl.simulate(pendulum, linear, pendulum.starts(5), 40, period=1, noise=0.05 * pendulum.box)
    assert first.figures.cost == pytest.approx(alone.metrics().cost)


@pytest.mark.parametrize("options", [{}, {"observer": 2, "track": [0]}], ids=["regulation", "tracking"])
def test_a_clock_gets_the_predictive_hold(options):
    """On a model that is right, it then loses nothing by a long period."""
    data, options = UNSTABLE.log(feedback=pd_feedback, noise=1e-4), options | {"hold": "predictive"}
    if "observer" not in options:
        data = linear_log(UNSTABLE.A, UNSTABLE.B, 10, 30)
    controller = kl.design(data, kl.Polynomial(data.n, 1), 0.8, **options)
    curves = compared(controller, data, Protocol(starts=4), 0.8, **options).curves
    for points in (curves[name] for name in curves if name.startswith("periodic")):
        assert {point.policy.hold.label for point in points} == {"predictive"}
        assert {point.setting: point.figures for point in points}[4].cost < 2 * points[0].figures.cost


def test_a_clock_under_the_zero_order_hold_gets_a_gain_for_its_period(pendulum, pendulum_data, baseline):
    """The baseline's own gain is unstable at this period."""
    starts = 0.02 * pendulum.starts(5)
    curves = compared(baseline, pendulum_data, Protocol(pendulum, x0=starts), 0.95, Q=1, R=0.1).curves
    assert not kl.simulate(pendulum, baseline, starts, 400, period=12).metrics().settled
    for name in (SAME_LIFT, PERIODIC):
        assert any(point.setting == 12 and point.figures.settled == 5 for point in curves[name])


def test_settling_weighs_the_columns_by_q(pendulum_data):
    """The first column is within 1 % at once. The second halves in each step, and begins at a hundredth of it."""
    settling = [
        kl.simulate(lambda x, u: x * [0, 0.5], kl.design(pendulum_data, LINEAR, 0.95, Q=Q), [1, 0.01], 30)
        .metrics()
        .settling
        for Q in ([1, 1], [1, 1e4])
    ]
    assert settling == [1, np.ceil(np.log2(100 / np.sqrt(2)))]


def test_a_rivals_setting_must_hold_on_all_starts(pendulum, pendulum_data, baseline):
    """Its curve has only starts near the operating point, which a long period can hold."""
    protocol = Protocol(pendulum, x0=np.vstack([0.02 * pendulum.starts(3), pendulum.starts(20)]))
    few, whole = (compared(baseline, pendulum_data, protocol, 0.95, Q=1, R=0.1, starts=count) for count in (3, 23))
    first_choice = matching(few.curves[SAME_LIFT], few.base, few.base, SETTLING)[0]
    found = few.matched.get(SAME_LIFT)
    assert found is None or found.setting < first_choice.setting
    assert all(point.figures.settled == 23 for one in (few, whole) for point in one.matched.values())
