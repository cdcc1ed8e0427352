"""The bounds across one step, against points in their boxes that are worked out from the public matrices."""

from dataclasses import replace
from decimal import localcontext

import numpy as np
import pytest
import torch
from helpers import linear_log

import koetc_learn as kl
from koetc_learn.lmi.certificate import decimals
from koetc_learn.verify.region import WorstSteps
from koetc_learn.verify.step_bounds import BoundedSurrogate, StepBounds, UncertainPlant

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # which `prove` silences too
BOXES = 1500
DISTURBANCE, STIFFNESS = np.array([0.0, 0.05]), np.array([0.5, 2.0])


def plant(x, u, stiffness=1.0):
    return x @ np.array([[1.1, 0.0], [0.2, 1.05]]) + u + 0.2 * stiffness * (np.sin(x[..., ::-1]) - x[..., ::-1])


def value(controller, x):
    return ((z := controller.lift(x)) @ controller.lyapunov * z).sum(-1)


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(2, 400, 2))
    return kl.Trajectories(np.stack([x, plant(x, u)], 1), u[:, None])


def bounds_of(controller, model, level=1.0):
    return StepBounds(controller, model, WorstSteps.on(controller, []).shape() * level**0.5)


def boxes_and_points(bounds, rng):
    size = len(bounds.first_boxes()[0]) - 1
    centres, radii = rng.uniform(-1, 1, (size, BOXES)), 10 ** rng.uniform(-4, -0.5, BOXES) * rng.random((size, BOXES))
    fresh = rng.choice(bounds.first_boxes()[0][-1], (1, BOXES))
    points = centres + radii * rng.choice([-1, 1, 0.3], radii.shape)
    return np.vstack([centres, fresh]), np.vstack([radii, 0 * fresh]), points.T, fresh[0] > 0


def assert_enclosed(found, before, after):
    for (low, high), true in ((found.before, before), (found.after, after), (found.change, after - before)):
        slack = 1e-11 * (before + after)
        assert ((low - slack <= true) & (true <= high + slack)).all()
    assert np.median((found.after[1] - found.after[0]) / after) < 0.1


def held(controller, x, direction):
    """Under the static trigger."""
    z, K = controller.lift(x), controller.gain
    radius = np.sqrt(controller.gamma**2 * (z * z).sum(1, keepdims=True) + controller.deadband**2)
    axes = controller.trigger_rule.held_inputs(controller.policy.converted(torch.as_tensor), torch.as_tensor(z)).axes
    np.testing.assert_allclose(axes @ axes.T, K @ K.T, rtol=1e-9)
    return z @ K.T + radius * (direction @ axes.numpy().T)


@pytest.mark.parametrize("dictionary", [kl.Polynomial(2, 1), kl.Autoencoder(2, 3, [8])], ids=["linear", "autoencoder"])
def test_every_point_of_a_box_is_enclosed_and_no_void_box_holds_one(log, dictionary):
    controller = kl.design(log, dictionary, 0.8, deadband=0.1, input_limits=(-0.7, 1.0))
    bounds = bounds_of(controller, UncertainPlant(plant, {"stiffness": STIFFNESS}, DISTURBANCE), 3.0)
    centres, radii, points, _ = boxes_and_points(bounds, np.random.default_rng(1))
    x, (stiffness, push) = points[:, :2] @ bounds.shape, points[:, 4:].T[..., None]
    u = held(controller, x, points[:, 2:4]).clip(-0.7, 1.0)
    following = plant(x, u, STIFFNESS.mean() + 0.75 * stiffness) + push * DISTURBANCE
    found = bounds(centres, radii)
    assert_enclosed(found, value(controller, x), value(controller, following))
    assert np.linalg.norm(points[found.void, 2:4], axis=1).min() > 1


def test_the_surrogate_is_enclosed_with_all_of_its_error_bound(log):
    controller = kl.design(log, kl.Polynomial(2, 1), 0.8)
    error = replace(
        controller.validity.error, axes=np.array([[0.1, 0.02], [0, 0.05]]), factors=np.geomspace(0.1, 1, 16)
    )
    controller = replace(controller, validity=replace(controller.validity, error=error))
    bounds = bounds_of(controller, BoundedSurrogate(controller), 3.0)
    centres, radii, points, _ = boxes_and_points(bounds, np.random.default_rng(2))
    x = points[:, :2] @ bounds.shape
    u = held(controller, x, points[:, 2:4])
    radius = error.radius(torch.as_tensor(x), torch.as_tensor(u)).numpy()
    # A box takes the factor of its far end. The same error is then a smaller share, so only these boxes match exactly.
    knots = np.searchsorted(error.distances[:-1], np.linalg.norm(x / error.scale[:2], axis=1) * [[0.9], [1.1]])
    same = (knots[0] == knots[1]) & (radii[:2].max(0) < 1e-3)
    following = controller.surrogate(x, u) + radius[:, None] * (points[:, 4:] @ error.axes)
    assert_enclosed(
        bounds(centres[:, same], radii[:, same]), value(controller, x[same]), value(controller, following[same])
    )
    assert np.linalg.norm(points[bounds(centres, radii).void, 2:].reshape(-1, 2, 2), axis=2).max(1).min() > 1

    # A narrow one that reaches across a knot must hold the larger error beyond it.
    edge = error.distances[4] / np.linalg.norm(bounds.shape[0] / error.scale[:2])
    across, beyond = (
        bounds._stepped(np.array([[edge + shift, 0, 0, 0, 1, 0, 0]]).T, radius * np.eye(7, 1))[1]
        for shift, radius in ((0, 1e-6), (5e-7, 0))
    )
    assert (across.bounds()[0] <= beyond.centre).all()
    assert (beyond.centre <= across.bounds()[1]).all()


def test_the_fresh_input_of_the_lyapunov_trigger_has_boxes_of_its_own(log):
    controller = kl.design(log, kl.Polynomial(2, 1), 0.8, trigger=kl.LyapunovTrigger(margin=0.9))
    bounds = bounds_of(controller, UncertainPlant(plant, {}, np.zeros(2)))
    centres, radii, points, fresh = boxes_and_points(bounds, np.random.default_rng(3))
    x = points[fresh, :2] @ bounds.shape
    following = plant(x, controller.lift(x) @ controller.gain.T)
    assert fresh.any()
    assert_enclosed(bounds(centres[:, fresh], radii[:, fresh]), value(controller, x), value(controller, following))


def test_the_first_box_holds_the_whole_level_set(log):
    controller = kl.design(log, kl.Autoencoder(2, 3, [8]), 0.8)
    bounds, x = (
        bounds_of(controller, UncertainPlant(plant, {}, np.zeros(2))),
        np.random.default_rng(0).normal(size=(10**5, 2)) * 3,
    )
    assert 0.8 < np.abs(x[value(controller, x) <= 1] @ np.linalg.inv(bounds.shape)).max() < 0.99


def nearly_singular(least):
    controller = kl.design(
        linear_log(0.5 * np.eye(2), np.eye(2), 5, 20), kl.Polynomial(2, 1), 0.8, gain=-0.5 * np.eye(2)
    )
    S = np.array([[1, 1], [1, 1]]) / 3 + least * np.eye(2) / 7
    return replace(
        controller, certificate=replace(controller.certificate, A=0.5 * np.eye(2), B=np.eye(2), S=S, gamma=1e-9)
    )


def test_the_rounding_of_a_nearly_singular_lyapunov_matrix_is_enclosed():
    """Along the flat direction of S, its Cholesky factor is wrong by far more than the arithmetic that follows."""
    controller = nearly_singular(1e-10)
    bounds = StepBounds(controller, UncertainPlant(plant, {}, np.zeros(2)), np.eye(2) / 1.02)
    centres = np.array([[0.5, -0.5, 0, 0, 0]]).T
    low, high = bounds(centres, 0 * centres).before
    with localcontext(prec=60):
        x = decimals(bounds.states(centres)[0])
        assert low[0] <= float(x @ decimals(controller.lyapunov) @ x) <= high[0]


def test_that_rounding_is_enclosed_after_the_step_and_in_the_change():
    controller, flat = nearly_singular(1e-10), np.array([[0.5, -0.5, 0, 0, 0]]).T
    bounds = StepBounds(controller, UncertainPlant(lambda x, u: 0.25 * x, {}, np.zeros(2)), np.eye(2) / 1.02)
    found = bounds(flat, 0 * flat)
    with localcontext(prec=60):
        x = decimals(bounds.states(flat)[0])
        before = float(x @ decimals(controller.lyapunov) @ x)
    assert found.after[0] <= before / 16 <= found.after[1]
    assert found.change[0] <= -15 * before / 16 <= found.change[1]


def test_a_controller_whose_conditioning_could_use_up_the_margins_is_refused(log):
    alike = kl.design(log, kl.Polynomial(2, 1), 0.8, trigger="lyapunov")
    B, K = np.array([[1, 1], [1, 1.001]]), alike.B @ alike.gain
    alike = replace(alike, certificate=replace(alike.certificate, B=B, K=np.linalg.solve(B, K)))
    for controller in (nearly_singular(1e-12), alike):
        with pytest.raises(kl.KoetcError, match="rounding could decide"):
            StepBounds(controller, UncertainPlant(plant, {}, np.zeros(2)), np.eye(2))


def test_nothing_is_known_after_a_step_in_which_an_angle_may_wrap(log):
    controller = kl.design(log, kl.Polynomial(2, 1), 0.8)
    controller = replace(controller, coords=replace(controller.coords, turns=np.array([2.0, 0.0])))
    bounds = StepBounds(controller, UncertainPlant(lambda x, u: 2 * x, {}, np.zeros(2)), np.eye(2))
    centres = np.array([[0.2, 0, 0, 0, 0], [0.6, 0, 0, 0, 0]]).T
    found = bounds(centres, 0 * centres)
    for high in (found.after[1], found.change[1]):
        assert np.isfinite(high).tolist() == [True, False]


def test_the_held_inputs_are_widened_beyond_the_error_of_their_ellipsoid(log):
    controller = kl.design(log, kl.Polynomial(2, 1), 0.8)
    bounds = StepBounds(controller, UncertainPlant(lambda x, u: u, {}, np.zeros(2)), np.eye(2))
    centres = np.array([[0.5, 0.3, 0, 0, 0]]).T
    u = bounds._stepped(centres, 0 * centres)[1]
    assert (u.spread() > 1e-9 * np.abs(u.centre)).all()
