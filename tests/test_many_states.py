"""Reduced states, models without an input, and predictions under new inputs."""

import shutil
import warnings

import numpy as np
import pytest
from compiled import Compiled
from helpers import QUICK

import koetc_learn as kl
from koetc_learn.cli.main import main

N = 40
ROD, HEATER = 0.2 * np.eye(N) + 0.4 * (np.eye(N, k=1) + np.eye(N, k=-1)), 0.1 * np.eye(N)[[10]]
LINEAR = kl.Polynomial(N, 1)
pytestmark = pytest.mark.filterwarnings("ignore:The 40 states are reduced", "ignore:No rate was given")


def rod(x, u):
    return x @ ROD + u @ HEATER


def states_under(u, step=rod, start=None):
    x = [np.zeros(N) if start is None else start]
    for row in u:
        x.append(step(x[-1], row))
    return np.array(x)


@pytest.fixture(scope="module")
def log():
    u = np.random.default_rng(0).normal(size=(300, 1)).repeat(5, 0)
    return kl.Trajectories(states_under(u), u)


def test_a_short_rank_is_reduced_with_a_warning_and_predicts_in_the_logged_states(log, tmp_path):
    with pytest.warns(kl.KoetcWarning, match="40 states are reduced to the 19 directions"):
        kl.fit(log, LINEAR).save(tmp_path / "m")
    model, u = kl.load(tmp_path / "m"), np.ones((30, 1))
    np.testing.assert_allclose(model.simulate(start := log.states[0][700], u), states_under(u, start=start), atol=1e-4)
    assert abs(model.eigenvalues[0]) == pytest.approx(0.2 + 0.8 * np.cos(np.pi / (N + 1)), abs=1e-5)


@pytest.mark.parametrize(
    ("dictionary", "options"),
    [(LINEAR, {"delays": 1}), (kl.RBF(N, 2), {}), (kl.Polynomial(6, 2), {}), (LINEAR, {"observer": 3, "rank": 3})],
)
def test_a_rank_that_was_asked_for_needs_no_warning(log, dictionary, options):
    with warnings.catch_warnings(action="error"):
        model = kl.fit(log, dictionary, **(options := {"rank": 6} | options))
    assert np.median(model.score(log, 5).fit) > 70
    assert f"{options['rank']} directions" in model.info["notes"][0]


def test_units_do_not_decide_the_directions(log):
    units = np.geomspace(1e-5, 1e5, N)
    fits = [
        kl.fit(one, LINEAR, rank=5).score(one, 5).fit
        for one in (log, kl.Trajectories(log.states[0] * units, log.inputs))
    ]
    np.testing.assert_allclose(*fits, atol=1e-6)


def test_noise_is_told_from_the_directions():
    rng = np.random.default_rng(0)
    u, mixing = rng.normal(size=(800, 3)), rng.normal(size=(3, N))
    x = states_under(u, lambda x, u: 0.9 * x + u @ mixing)
    assert kl.fit(kl.Trajectories(x + 0.01 * x.std(0) * rng.normal(size=x.shape), u), LINEAR).info["rank"] == 3


def test_copies_are_still_named(log):
    x = log.states[0]
    with pytest.raises(kl.KoetcError, match="duplicate"):
        kl.fit(kl.Trajectories(x[:, [10, 10, 12]], log.inputs), kl.Polynomial(3, 1))
    with pytest.warns(kl.KoetcWarning, match="'x40' is a duplicate of 'x4'"):
        kl.fit(kl.Trajectories(x[:, [*range(N - 1), 3]], log.inputs), LINEAR)


@pytest.mark.parametrize(("rank", "words"), [(41, "at most 40"), (39, "more than the"), (0, "at least 1")])
def test_a_rank_that_cannot_be_is_refused(log, rank, words):
    with pytest.raises(kl.KoetcError, match=words):
        kl.fit(log, LINEAR, rank=rank)


@pytest.mark.parametrize("how", ["design", "model", "train"])
def test_the_rod_is_controlled(log, how, tmp_path):
    if how == "train":
        controller = kl.train(log, kl.Autoencoder(N, 2, [4]), rank=5, hold="predictive", **QUICK | {"steps": 2})
    else:
        controller = kl.design(log, kl.fit(log, LINEAR) if how == "model" else LINEAR)
    controller.save(tmp_path / "c")
    run = kl.simulate(rod, kl.load(tmp_path / "c"), start := log.states[0][700], 600)
    free = states_under(np.zeros((600, 1)), start=start)
    assert (np.square(run.states) @ np.diag(controller.Q)).sum() < 0.7 * (np.square(free) @ np.diag(controller.Q)).sum()
    assert run.sent[:300].mean() < 0.3
    assert kl.claims(controller).certified.holds


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("options", [{"hold": "predictive"}, {"track": [14]}])
def test_a_reduced_controller_tracks_and_exports(log, options, tmp_path):
    warm = kl.Trajectories(log.states[0] + 20, log.inputs)
    controller = kl.design(warm, LINEAR, rank=6, operating_point=(np.full(N, 20), [0]), **options)
    assert Compiled(controller, tmp_path, "float64").library.koetc_selftest() == 0
    if controller.track:
        run = kl.simulate(
            lambda x, u: rod(x - 20, u) + 20, controller, np.full(N, 20), 1500, setpoint=[20.1], load=[0.05]
        )
        assert run.states[-1, 14] == pytest.approx(20.1, abs=0.003)


@pytest.mark.parametrize("command", [["inspect"], ["fit", "dictionary=linear"], ["design", "evaluation.starts=3"]])
def test_the_commands_take_a_rank(log, command, tmp_path, capsys):
    np.savez(tmp_path / "rod.npz", x=log.states[0], u=log.inputs[0])
    data = [f"data.path={tmp_path / 'rod.npz'}", "data.states=[x]", "data.inputs=[u]", "rank=4", f"out={tmp_path}"]
    assert main([*command, *data, *["evaluation.steps=40", "dictionary=linear"] * (command[0] == "design")]) == 0
    assert "4 directions" in capsys.readouterr().out


@pytest.fixture(scope="module")
def ringing():
    k = np.arange(600)[:, None]
    return 0.995**k * np.cos(0.3 * k) + 0.99**k * np.sin(0.8 * k)


@pytest.mark.parametrize(
    ("dictionary", "options"), [(kl.Polynomial(1, 1), {"delays": 3}), (kl.Polynomial(1, 1), {"observer": 4})]
)
def test_a_model_without_an_input_has_the_modes_and_goes_on_from_a_log(ringing, dictionary, options, tmp_path):
    kl.fit(kl.Trajectories(ringing, None), dictionary, **options).save(tmp_path / "m")
    model = kl.load(tmp_path / "m")
    np.testing.assert_allclose(model.eigenvalues[::2], [0.995 * np.exp(0.3j), 0.99 * np.exp(0.8j)], atol=1e-3)
    np.testing.assert_allclose(model.simulate(kl.Trajectories(ringing[:100]), 50), ringing[99:150], atol=0.01)


@pytest.mark.parametrize("options", [{}, {"delays": 1}, {"observer": "auto"}])
def test_a_learned_dictionary_needs_no_input(options, tmp_path):
    plant = kl.make_plant("stiff_van_der_pol")
    data = kl.Trajectories([states_under(np.zeros((150, 1)), plant, start) for start in plant.starts(6)])
    model = kl.fit(data, kl.Autoencoder(2, 3, [8]), **options)
    assert model.score(data, 3).fit.min() > 70
    model.plot(tmp_path / "model.png")


@pytest.mark.parametrize("make", [kl.design, kl.train])
def test_a_controller_needs_an_input(ringing, make):
    with pytest.raises(kl.KoetcError, match="needs an input"):
        make(kl.Trajectories(ringing, None, exogenous=ringing**2), kl.Polynomial(1, 1))


def test_the_commands_take_a_log_without_an_input(ringing, tmp_path, capsys):
    np.savetxt(tmp_path / "log.csv", np.c_[ringing, ringing**2], delimiter=",", header="x,y", comments="")
    data = [f"data.path={tmp_path / 'log.csv'}", "data.states=[x]", f"out={tmp_path}"]
    assert main(["inspect", *data, "data.inputs=[]"]) == main(["fit", *data, "dictionary=linear", "delays=3"]) == 0
    assert "no input" in capsys.readouterr().out


def test_a_prediction_under_new_inputs_is_the_plants(pendulum_data):
    model, plant, u = kl.fit(pendulum_data, kl.Polynomial(2, 5)), kl.make_plant("pendulum"), np.full((8, 1), -2.0)
    np.testing.assert_allclose(model.simulate([0.3, 0], u), states_under(u, plant, np.array([0.3, 0])), atol=5e-3)
    for arguments, words in (
        (([0.3] * 3, u), "x0"),
        (([0.3, 0], np.ones((8, 2))), "inputs"),
        (([0.3, 0], u, u), "exogenous"),
    ):
        with pytest.raises(kl.KoetcError, match=words):
            model.simulate(*arguments)
