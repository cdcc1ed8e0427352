"""The prover's arithmetic, against mpmath at 60 digits."""

import math

import mpmath
import numpy as np
import pytest
import torch

from koetc_learn.verify.affine import OPERATIONS, Affine, UnboundedError, inner

BOXES, M = 60, np.array([[0.3, -1.7, 2.0], [1 / 3, 0.1, -0.9]])
mpmath.mp.dps = 60


class Exact:
    """NumPy's names, for object arrays of mpmath's numbers."""

    maximum, minimum, absolute = np.maximum, np.minimum, np.absolute

    def __getattr__(self, name):
        return np.frompyfunc(getattr(mpmath, name.replace("arc", "a")), 1, 1)


def exact(function, x):
    try:
        value = np.ravel(function(Exact(), x))
    except ZeroDivisionError:
        return [None]
    return [one if not isinstance(one, mpmath.mpc) and mpmath.isfinite(one) else None for one in value]


UNARY = "exp expm1 log log1p sqrt sin cos tan tanh arctan arcsin arccos sinh cosh absolute"
CASES = {name: lambda xp, x, name=name: getattr(xp, name)(x[0] + 0.1 * x[1] * x[1]) for name in UNARY.split()} | {
    "sum of a constant": lambda xp, x: x[0] + 0.1 - x[1],
    "cancelling": lambda xp, x: (x[0] + 1e8) - 1e8,
    "product": lambda xp, x: (x[0] * x[1] + x[0]) * (x[1] * x[1] - x[0]),
    "quotient": lambda xp, x: x[0] / x[1] / 3,
    "whole powers": lambda xp, x: x[0] ** 2 - x[1] ** 3 + x[0] ** 6 + x[1] ** 0,
    "negative power": lambda xp, x: x[0] ** -2,
    "real powers": lambda xp, x: x[0] ** 1.7 + x[0] ** -0.3 + x[0] ** 2.5,
    "as an exponent": lambda xp, x: 1.5 ** x[0],
    "root of squares": lambda xp, x: xp.sqrt((x * x).sum()),
    "maximum": lambda xp, x: xp.maximum(x[0] * x[0] - 1, x[1]),
    "minimum": lambda xp, x: xp.minimum(x[0] * x[1], 0.3),
    "clip": lambda xp, x: np.clip(x * x[::-1], [-0.5, -math.inf], [math.inf, 0.2]),
    "matrices": lambda xp, x: (x * x) @ M @ M.T @ M,
    "from the left": lambda xp, x: M.T @ (x * x),
    "inner": lambda xp, x: inner(x * x + x, x @ M[:, :2]) if xp is np else ((x * x + x) * (x @ M[:, :2])).sum(),
    "inner of rests": lambda xp, x: inner(x * x, x * x[0]) if xp is np else (x * x * x * x[0]).sum(),
}


@pytest.mark.parametrize("name", CASES)
def test_the_enclosure_holds_the_exact_value(name):
    """At the same ε, which is more than that the bounds hold. Where there is no value, there must be no bound."""
    rng, known = np.random.default_rng(list(name.encode())), 0
    centres = rng.normal(size=(2, BOXES)) * 10 ** rng.uniform(-1.5, 0.8, BOXES)
    radii = 10 ** rng.uniform(-2, 0.7, (2, BOXES)) * rng.choice([1, 1, 1, 1e-7, 0], BOXES)
    with np.errstate(all="ignore"):
        found = np.ravel(CASES[name](np, Affine.over(centres, radii)))
        low, high = found.bounds()
    points = [[-1, -1], [-1, 1], [1, -1], [1, 1], [0, 0], [0, 1], [1, 0], *rng.uniform(-1, 1, (5, 2))]
    for box in np.flatnonzero(np.isfinite(low + high).all(0)):
        for point in np.frompyfunc(mpmath.mpf, 1, 1)(np.array(points, dtype=float)):
            for row, value in enumerate(exact(CASES[name], centres[:, box] + radii[:, box] * point)):
                assert value is not None
                line = found.centre[row, box] + (found.slopes[row, :, box] * point).sum()
                assert abs(value - line) <= found.rest[row, box]
                assert low[row, box] <= value <= high[row, box]
        known += 1
    assert known >= BOXES // 5


@pytest.mark.parametrize("name", CASES)
def test_the_rest_shrinks_with_the_square_of_the_box(name):
    with np.errstate(all="ignore"):
        found = CASES[name](np, Affine.over(np.array([[0.4], [0.7]]), np.full((2, 1), 1e-4)))
    assert found.rest.max() < 1e-4 * (0.3 if name == "cancelling" else 0.1)


def assigned(x):
    slope = np.zeros_like(x)
    slope[0], slope[1:] = x[1], np.sin(x[:1])
    slope += 2
    return slope


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.array([x[1], 2.0, -np.sin(x[0])]) * x[0],
        lambda x: np.sin(np.asarray(x)) + x,
        lambda x: np.concatenate([np.roll(x, 1), np.stack([x[0], x[1] ** 2])[::-1], [3.0]]),
        lambda x: np.dot(x[None].T @ x[None], x) + np.linalg.norm(x) + x.reshape(2, 1).sum(1),
        lambda x: np.append(x ** np.array([2, 3]), x.clip(0.5, None)) + np.ones_like(x)[0],
        assigned,
    ],
)
def test_ordinary_numpy_passes_through(function):
    x = np.array([0.4, 0.7])
    with np.errstate(all="ignore"):
        enclosure = Affine.over(x[:, None], np.zeros((2, 1)))
        np.testing.assert_allclose(enclosure.like(function(enclosure)).centre[..., 0], function(x), rtol=1e-9)


def test_torch_passes_through():
    layer, weight = torch.nn.Linear(2, 3).double(), torch.tensor([2.0, 3.0]).double()

    def features(x):
        hidden = torch.sigmoid(layer(weight * x - weight)) + torch.relu(layer(x))
        return torch.cat([hidden, (weight - x).square().sum(dim=-1, keepdim=True), torch.sin(x).clamp(max=0.5)], dim=-1)

    x = np.array([0.4, 0.7])
    with np.errstate(all="ignore"), torch.no_grad():
        found = features(Affine.over(x[:, None], np.zeros((2, 1)))[None])
        np.testing.assert_allclose(found.centre[..., 0], features(torch.tensor(x[None])), rtol=1e-9)


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: x if x[0] > 0 else -x, "greater, a branch"),
        (lambda x: x if x[0] else -x, "a branch"),
        (lambda x: np.floor(x), "floor"),
        (lambda x: np.sign(x), "sign"),
        (lambda x: math.sin(x[0]), "conversion to float"),
        (lambda x: np.linalg.solve(np.eye(2), x), "solve"),
    ],
)
def test_what_cannot_be_bounded_is_refused_by_name(function, named):
    with pytest.raises(UnboundedError, match=named):
        function(Affine.over(np.ones((2, 1)), np.ones((2, 1))))


def test_what_is_undefined_stays_unknown_through_every_function_of_one_argument():
    with np.errstate(all="ignore"):
        unknown = np.sqrt(Affine.over(np.zeros((1, 1)), np.ones((1, 1))))
        for name in [*UNARY.split(), "square", "relu", "sigmoid"]:
            assert np.isnan(OPERATIONS[name](unknown).bounds()[1]).all(), name
        assert np.isnan(np.clip(0 * unknown, -1, 1).bounds()[1]).all()


def test_a_rest_that_is_named_as_a_slope_encloses_the_same_and_cancels():
    rng = np.random.default_rng(0)
    x = Affine.over(rng.normal(size=(2, BOXES)), rng.uniform(0.1, 1, (2, BOXES)))
    bent = np.sin(3 * x)
    named = bent.with_more_slopes(2, named=True)
    for same in (named, named.with_fewer_slopes(2)):
        np.testing.assert_allclose(same.bounds(), bent.bounds(), atol=1e-12)
    # The two rests are independent, so they must not cancel each other.
    np.testing.assert_allclose((named[:1] - named[1:]).bounds(), (bent[:1] - bent[1:]).bounds(), atol=1e-12)
    assert np.abs((named - named).bounds()).max() < 1e-12 < np.abs((bent - bent).bounds()).min()
