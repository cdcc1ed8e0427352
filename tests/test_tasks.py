"""Any task runs on any ensemble, with or without an observer, and one score judges them all."""

import numpy as np
import pytest
import torch
from helpers import QUICK, TWO_LAGS, linear_log, problem_of, with_policy

import koetc_learn as kl
from koetc_learn.training import driver
from koetc_learn.training.settings import Schedule
from koetc_learn.training.stages import TrainingModule
from koetc_learn.training.validation import has_stalled

A, B = torch.tensor(TWO_LAGS.A), torch.tensor(TWO_LAGS.B)
STATES = linear_log(TWO_LAGS.A, TWO_LAGS.B, 20, 30)


def plant(x, u):
    return x @ A.T + u @ B.T


SETTINGS = {
    "surrogate, measured": (STATES, {}, None),
    "surrogate, delays": (TWO_LAGS.log(600, noise=0), {"delays": 1}, None),
    "surrogate, observer": (STATES, {"track": [0]}, None),
    "state-space models, observer": (TWO_LAGS.log(600), {"observer": 2, "track": [0]}, None),
    "plant, measured": (STATES, {}, plant),
    "plant, observer": (STATES, {"observer": 2}, plant),
}


def module_of(setting, task, objective=None, **schedule):
    data, options, dynamics = SETTINGS[setting]
    schedule = Schedule(tuning=QUICK["tuning"], **schedule)
    problem = problem_of(data, 0.75, backend="torch", **options)
    return TrainingModule(problem, kl.Polynomial(data.n, 1), objective or kl.Objective(), schedule, dynamics, task)


@pytest.mark.parametrize("task", ["regulation", "tracking"])
@pytest.mark.parametrize("setting", SETTINGS)
def test_every_task_trains_on_every_ensemble(setting, task):
    controller = driver.run(module_of(setting, task, steps=10, refine=6), progress=False)
    record = controller.info["training"]
    assert (record["steps_taken_back"], record["result"]["lost"]) == (0, 0)
    assert len({entry["score"] for entry in record["history"]}) == 2
    assert record["result"]["score"] <= record["start"]["score"]
    assert record["result"]["messages"] < 1
    measure = TWO_LAGS.measure if controller.coords.n == 1 else None
    assert kl.simulate(TWO_LAGS, controller, [1.0, 1.0], 200, measure=measure).converged


@pytest.mark.parametrize("task", ["regulation", "tracking"])
def test_the_baseline_scores_one_in_every_figure(task):
    validation = module_of("surrogate, measured", task).validation
    result = validation.judge(validation.task.baseline).summary()
    assert [result[name] for name in ("sent", "messages", "cost", "lost")] == pytest.approx([1, 1, 1, 0])


def test_validation_counts_what_the_simulator_does():
    module = module_of("plant, measured", "regulation")
    scenario, controller = module.validation.trials.scenario, module.controller(refine=False)
    task, starts = module.validation.task, scenario.plant.flatten(0, 2).numpy()
    figures = task.figures(task.run(task.loop_of(controller), scenario))
    metrics = kl.simulate(plant, controller, starts, 300).metrics()
    for name in ("messages", "settling", "cost"):
        assert figures[name].mean().item() == pytest.approx(getattr(metrics, name), rel=0.01)


def test_the_error_in_operation_is_an_rms_and_its_ceiling_is_steep():
    modules = [module_of("state-space models, observer", "tracking", kl.Objective(error_ceiling=c)) for c in (1.05, 9)]
    loops = with_policy(modules[0].learner(), K=0.2 * modules[0].learner().loop.policy.K).loop
    tight, loose = (module.validation.judge(loops).summary() for module in modules)
    task, scenario = modules[0].validation.task, modules[0].validation.trials.scenario
    ours, base = (
        task.run(one, scenario).errors[:, ~scenario.probe[..., 0]].square().mean() for one in (loops, task.baseline)
    )
    assert tight["error"] == pytest.approx((ours / base).sqrt().item(), rel=0.15)
    assert tight["score"] > loose["score"] + 3 * np.log(tight["error"] / 1.05) > loose["score"] + 0.3


def test_a_few_trials_are_set_right_by_a_candidate_that_is_known():
    module = module_of("surrogate, measured", "regulation")
    loops, validation = with_policy(module.learner(), gamma=torch.tensor(0.2).double()).loop, module.validation
    whole, some = validation.judge(loops).summary(), validation.some_trials(4, np.random.default_rng(0))
    assert validation.judge(loops, some).summary()["messages"] != pytest.approx(whole["messages"])
    assert validation.judge(loops, some, whole).summary()["messages"] == pytest.approx(whole["messages"])


def test_validation_finds_a_better_deadband():
    module = module_of("state-space models, observer", "tracking")
    design = module.learner()
    for wrong, wanted in ((0.3, 1.35), (5, 0.7)):
        loops = with_policy(design, deadband=wrong * design.loop.policy.deadband).loop
        assert module.validation.with_best_deadband(loops)[0] == wanted


@pytest.mark.parametrize(
    ("scores", "stalled"),
    [([3, 2, 1], False), ([1, 2, 2, 0.995], True), ([1, 2, 2, 0.9], False), ([2, 1, 3, 3, 3], True)],
)
def test_a_search_has_stalled_after_three_validations_without_a_gain(scores, stalled):
    assert has_stalled(scores) == stalled


def test_runs_that_end_once_all_have_settled_give_the_same_figures():
    module = module_of("plant, measured", "regulation")
    task, loops, scenario = module.validation.task, module.learner().loop, module.validation.trials.scenario
    short, whole = task.run(loops, scenario), kl.rollout(task.plant, loops, scenario)
    assert len(short["sent"]) < 0.9 * len(whole["sent"])
    for name in ("messages", "settling", "cost"):
        torch.testing.assert_close(*(task.figures(trace)[name].mean() for trace in (short, whole)), rtol=1e-3, atol=0)


def test_a_run_meets_its_load_and_its_noise():
    """The plant moves as under the input plus the load, and the loop sees its outputs plus the noise."""
    task = module_of("plant, measured", "tracking").validation.task
    scenario = task.scenarios(np.random.default_rng(0))
    scenario = scenario._replace(load=scenario.load + 0.3, noise=0.01 * torch.ones_like(scenario.noise))
    trace = task.run(task.baseline, scenario)
    torch.testing.assert_close(trace.errors[1:], plant(trace.errors[:-1], trace["u"] + 0.3))
    torch.testing.assert_close(trace["window"], trace.errors + 0.01)
