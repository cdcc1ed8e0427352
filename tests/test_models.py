"""`fit`, and the model that it and every controller give."""

import copy
import json
import pickle
from functools import cache

import control
import numpy as np
import pytest
import scipy.signal
import torch
from helpers import COUPLED, EXACT, MANIFOLD_A, ROOT, TWO_LAGS, linear_log, random_model

import koetc_learn as kl
from koetc_learn.cli.main import main
from koetc_learn.io import tensor_files

FIXTURES = ROOT / "tests/fixtures"
STABLE = random_model(3, 3, 2, radius=0.9)


@cache
def titration():
    log = kl.collect("titration", episodes=20)
    return log, kl.fit(log, kl.RBF(1), observer="auto")


def test_the_papers_exact_lift_has_its_eigenpairs(manifold_data):
    model, x = kl.fit(manifold_data, kl.Monomials(EXACT)), np.random.default_rng(0).normal(size=(4, 5, 2))
    np.testing.assert_allclose(model.eigenvalues, [1.2, 0.6, 0.36], atol=1e-9)
    closed_forms = np.stack([x[..., 1] - x[..., 0] ** 2, x[..., 0], x[..., 0] ** 2], -1)
    ratios = model.eigenfunctions(x) / closed_forms
    np.testing.assert_allclose(ratios, np.broadcast_to(ratios[0, 0], ratios.shape), rtol=1e-6)
    np.testing.assert_allclose(model.A, MANIFOLD_A, atol=1e-9)
    assert model.spectrum().residuals.max() < 1e-8


def test_a_spurious_eigenpair_shows_by_its_residual(manifold_data):
    spectrum = kl.fit(manifold_data, kl.Monomials([*EXACT, [0, 3]])).spectrum()
    true = np.abs(spectrum.eigenvalues[:, None] - [1.2, 0.6, 0.36]).min(1) < 0.03
    assert (true.sum(), spectrum.residuals[~true].min() > 5 * spectrum.residuals[true].max()) == (3, True)


def test_time_constants_and_frequencies_are_those_of_the_continuous_plant():
    plant = control.ss([[-2, 6 * np.pi], [-6 * np.pi, -2]], [[0], [1]], np.eye(2), 0).sample(0.01)
    log = linear_log(plant.A, plant.B)
    spectrum = kl.fit(kl.Trajectories(log.states, log.inputs, sample_time=0.01), kl.Polynomial(2, 1)).spectrum()
    np.testing.assert_allclose([spectrum.time_constants, spectrum.frequencies], [[0.5] * 2, [3] * 2], rtol=1e-6)


@pytest.mark.parametrize("warmup", [1, 7])
def test_the_free_run_is_scipys_and_sees_no_row_after_the_warmup(warmup):
    model, test = kl.fit(linear_log(*STABLE), kl.Polynomial(3, 1)), linear_log(*STABLE, samples=20, episodes=2, seed=1)
    spoilt = [np.r_[x[:warmup], 0 * x[warmup:] + 1] for x in test.states]
    for found, x, u in zip(
        model.predict(kl.Trajectories(spoilt, test.inputs), warmup), test.states, test.inputs, strict=True
    ):
        expected = scipy.signal.dlsim((*STABLE, np.eye(3), np.zeros((3, 2)), 1), np.r_[u, u[:1]], x0=x[0])[1]
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(("rig", "options"), [(TWO_LAGS, {"delays": 1}), (COUPLED, {"observer": "auto"})])
def test_outputs_are_predicted_in_the_users_units(rig, options):
    def shifted(log):
        return kl.Trajectories([50 + 10 * x for x in log.states], [3 + u for u in log.inputs])

    model = kl.fit(shifted(rig.log(noise=1e-4)), kl.Polynomial(len(rig.C), 1), **options)
    test = shifted(rig.log(300, noise=0, seed=1))
    hidden = kl.Trajectories([np.r_[x[:30], 0 * x[30:] + 50] for x in test.states], test.inputs)
    np.testing.assert_allclose(model.predict(hidden, 30)[0], test.states[0], atol=0.1)
    assert model.score(test).fit.min() > 99


def test_scores_are_the_closed_forms_of_a_first_order_process():
    rng = np.random.default_rng(0)
    u, noise = rng.normal(size=(2, 40_000, 1))
    data = kl.Trajectories(scipy.signal.lfilter([0, 1], [1, -0.8], u + noise, axis=0), u)
    score = kl.fit(data, kl.Polynomial(1, 1)).score(data, horizon=3)
    variance = 2 / (1 - 0.8**2)
    np.testing.assert_allclose(score.error, (1 + 0.8**2 + 0.8**4) ** 0.5, rtol=0.02)
    np.testing.assert_allclose(score.no_change_error, (2 * variance * (1 - 0.8**3)) ** 0.5, rtol=0.02)
    np.testing.assert_allclose(score.fit, 100 * (1 - score.error / variance**0.5), atol=1)


def test_an_unstable_free_run_is_said_to_diverge(pendulum_data):
    model = kl.fit(pendulum_data, kl.Polynomial(2, 3))
    long = kl.collect("pendulum", 2, 600)
    for call in (model.predict, model.score):
        with pytest.warns(kl.KoetcWarning, match="diverges.*horizon"):
            call(long)
    assert model.score(long, horizon=3).fit.min() > 90


@pytest.mark.parametrize(
    "dictionary", [kl.RBF(2), kl.Fourier(2), kl.Autoencoder(2)], ids=lambda one: type(one).__name__
)
def test_a_learnable_dictionary_is_fitted_for_prediction_on_a_copy(dictionary, pendulum_data):
    before, test = copy.deepcopy(dictionary.state_dict()), kl.collect("pendulum", 20, seed=5)
    fitted, given = kl.fit(pendulum_data, dictionary), kl.design(pendulum_data, dictionary, 0.95).model
    assert (fitted.score(test, 10).error < 0.6 * given.score(test, 10).error).all()
    assert all(torch.equal(value, before[name]) for name, value in dictionary.state_dict().items())


def test_data_far_outside_the_log_are_warned_of():
    model = kl.fit(log := linear_log(*STABLE), kl.Polynomial(3, 1))
    with pytest.warns(kl.KoetcWarning, match="far outside the log"):
        model.score(kl.Trajectories([10 * x for x in log.states], [10 * u for u in log.inputs]), 1)


def test_fourier_features_are_those_of_a_gaussian_kernel():
    waves, x = kl.Fourier(2, features=20_000, width=1.5), torch.tensor([[0.3, -1.0], [1.5, 0.4]], dtype=torch.float64)
    angles = x @ waves.frequencies
    whole = waves.features(x) + waves.phases.cos() - angles * waves.phases.sin()
    torch.testing.assert_close(whole, (angles + waves.phases).cos())
    kernel = np.exp(-(1.2**2 + 1.4**2) / (2 * 2 * 1.5**2))
    assert 2 * (whole[0] * whole[1]).mean().item() == pytest.approx(kernel, abs=0.02)


def test_maps_predict_a_nonlinear_rig_far_better():
    (log, model), test = titration(), kl.collect("titration", episodes=4, seed=3)
    assert model.score(test).error < 0.5 * kl.fit(log, kl.Polynomial(1, 1), observer="auto").score(test).error


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"state_names": ["speed", "angle"]}, "same columns"), ({"sample_time": 0.5}, "resample=0.1")],
)
def test_other_columns_or_another_sample_time_are_refused(change, cause):
    log, given = linear_log(*random_model(0, 2, 1, 0.8)), {"state_names": ["angle", "speed"], "sample_time": 0.1}
    model = kl.fit(kl.Trajectories(log.states, log.inputs, **given), kl.Polynomial(2, 1))
    other = kl.Trajectories(log.states, log.inputs, **given | change)
    for call in (model.predict, model.score, model.spectrum, lambda data: kl.design(data, model, 0.9)):
        with pytest.raises(kl.KoetcError, match=cause):
            call(other)


def test_a_design_keeps_the_fitted_model(pendulum_data):
    model = kl.fit(pendulum_data, kl.Polynomial(2, 3))
    controller = kl.design(pendulum_data, model, 0.95)
    np.testing.assert_allclose(controller.A, model.A, atol=1e-12)
    np.testing.assert_allclose(controller.gain, kl.design(pendulum_data, kl.Polynomial(2, 3), 0.95).gain, rtol=1e-6)
    with pytest.raises(kl.KoetcError, match="delays=2 is not that of the model"):
        kl.design(pendulum_data, model, 0.95, delays=2)


def test_a_design_on_fitted_maps_identifies_nothing_and_follows_set_points(monkeypatch):
    (log, model), rig = titration(), kl.make_plant("titration")
    monkeypatch.delattr("koetc_learn.identify.plant_models.Identification")
    controller = kl.design(log, model, settling_time=240, track=[0], input_limits=rig.limits)
    run = kl.simulate(rig, controller, np.zeros(rig.n), 300, setpoint=np.repeat([1.5, -1.5], 150))
    np.testing.assert_allclose(run.states[[149, -1], 0], [1.5, -1.5], atol=0.25)
    np.testing.assert_allclose(controller.model.predict(log, 20)[0], model.predict(log, 20)[0], atol=1e-6)


@pytest.mark.parametrize(
    "name", ["format_1/rbf_delays", "format_2/observer", "format_2/track_alone", "format_3/maps", "format_3/controller"]
)
def test_a_controller_of_any_format_has_a_model_that_predicts_its_surrogate(name, tmp_path):
    controller = kl.load(FIXTURES / f"{name}.safetensors")
    run = kl.simulate(
        None, controller, controller.state_range.mean(0) + 0.2 * np.ptp(controller.state_range, axis=0), 40
    )
    score = controller.model.score(kl.Trajectories(run.states, run.inputs), horizon=1, warmup=2)
    assert (score.error < 0.05 * np.ptp(controller.state_range, axis=0)).all()
    assert len(controller.model.eigenvalues) == len(controller.A)
    controller.model.plot(tmp_path / "model.png")


def test_models_are_saved_and_pickled(pendulum_data, tmp_path):
    for data, model in (titration(), (pendulum_data, kl.fit(pendulum_data, kl.Fourier(2, 3), delays=1))):
        model.save(tmp_path / "model.safetensors")
        for twin in (kl.load(tmp_path / "model.safetensors"), pickle.loads(pickle.dumps(model))):
            np.testing.assert_allclose(twin.score(data, 5).error, model.score(data, 5).error, rtol=1e-10)
            np.testing.assert_array_equal(twin.spectrum().residuals, model.spectrum().residuals)
    description, tensors, _ = tensor_files.read(tmp_path / "model.safetensors", "model", 1)
    tensor_files.write(tmp_path / "model.safetensors", "model", 1, description, tensors | {"A": tensors["A"][1:]})
    with pytest.raises(kl.KoetcError, match="valid model"):
        kl.load(tmp_path / "model.safetensors")


@pytest.mark.parametrize("name", ["lifted", "maps"])
def test_a_model_of_format_1_gives_its_recorded_predictions(name):
    recorded = json.loads((FIXTURES / "model_1/recorded.json").read_text())[name]
    model, data = kl.load(FIXTURES / f"model_1/{name}.safetensors"), kl.Trajectories(recorded["x"], recorded["u"])
    np.testing.assert_allclose(model.predict(data, 3)[0], recorded["predicted"], rtol=1e-8, atol=1e-10)


def test_python_control_gets_the_plant_with_its_dead_times():
    system = kl.fit(COUPLED.log(noise=1e-4), kl.Polynomial(2, 1), observer="auto").state_space()
    z = np.exp(0.2j)
    expected = COUPLED.C @ np.linalg.solve(z * np.eye(2) - COUPLED.A, COUPLED.B) * z**-COUPLED.dead
    np.testing.assert_allclose(system(z), expected, atol=0.005)


def test_the_figure_has_its_panels_and_names_stay_text(pendulum_data, tmp_path):
    data = kl.Trajectories(pendulum_data.states, pendulum_data.inputs, state_names=["<b>$\\bad$", "speed"])
    model = kl.fit(data, kl.Polynomial(2, 2))
    titles = " ".join(axes.get_title() for axes in model.plot(tmp_path / "model.png").axes)
    assert all(word in titles for word in ("no change", "eigenvalues", "λ ="))
    assert "<b>$" not in model._repr_html_() + model.score(data, 1)._repr_html_()


def test_the_command_ranks_dictionaries_and_design_takes_the_best(tmp_path, capsys):
    assert main(["fit", "plant=slow_manifold", "dictionary=[linear,monomials,polynomial]", f"out={tmp_path}"]) == 0
    ranked = json.loads((tmp_path / "metrics.json").read_text())
    assert list(ranked["scores"]) == ["monomials", "polynomial", "linear"]
    assert "<img" in (tmp_path / "report.html").read_text("utf-8")
    assert main(["design", "plant=slow_manifold", f"model={tmp_path}", "evaluation.starts=5", f"out={tmp_path}/c"]) == 0
    np.testing.assert_allclose(kl.load(tmp_path / "c/controller.safetensors").A, MANIFOLD_A, atol=1e-9)
    assert main(["fit", "dictionaries=[cubic]", f"out={tmp_path}"]) == 1
    assert "fourier" in capsys.readouterr().err
