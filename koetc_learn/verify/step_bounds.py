"""Bounds on V before and after one step, over boxes of states, of held inputs and of what is uncertain."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from koetc_learn._support.aliases import Array, Flags, Given, Indices, Map, Values
from koetc_learn._support.arrays import to_array
from koetc_learn._support.devices import to_tensor
from koetc_learn.dictionaries.base import Formula
from koetc_learn.errors import ArgumentError
from koetc_learn.loop.controller import Controller
from koetc_learn.models.surrogate import NeuralEnsemble
from koetc_learn.plants.plant import Batched
from koetc_learn.verify.affine import EPSILON, Affine, UnboundedError, inner, scaled

# The ellipsoids of the held inputs and around the region come from linear algebra in plain floats. They are widened by
# these shares, which exceed its errors a hundredfold as long as no condition number is above these.
INPUT_MARGIN, INPUT_CONDITION, REGION_MARGIN, REGION_CONDITION = 1e-8, 1e5, 0.02, 1e11
UNSEEN_EFFECT = 0.01  # of √V: what a variable counts for when a split is chosen, even if it has no slope here
TRIAL_STATES = 24
DIFFERS = "other results on bounds than on numbers, as from randomness, single precision or writing to a view"


class Bounds(NamedTuple):
    """For each box. NaN where nothing is known."""

    before: tuple[Array, Array]  # of V
    after: tuple[Array, Array]
    change: tuple[Array, Array]
    void: Flags  # whether it misses the unit ball of the held inputs, or that of the surrogate's error
    axis: Indices  # the one to split


class UncertainPlant:
    """A user's function, with intervals for its parameters and a bound on what is added to its next state."""

    ball = False  # whether its variables lie in the unit ball, and not all over their box
    rows: tuple[None, ...] = ()  # the leading axis of a batch, if the function wants one

    def __init__(self, step: Given, parameters: Mapping[str, Array], disturbance: Array) -> None:
        self.step, self.parameters, self.disturbance = step, parameters, np.diag(disturbance)[disturbance > 0]
        self.variables = len(parameters) + len(self.disturbance)

    def __call__(self, x: Given, u: Given, shares: Given) -> Given:
        """For enclosures or for numbers. `shares` run from -1 to 1 over what is uncertain."""
        values = {
            name: low * ((1 - share) / 2) + high * ((1 + share) / 2)
            for (name, (low, high)), share in zip(self.parameters.items(), shares, strict=False)
        }
        following = self.step(x, u, **values)
        following = x.like(following) if isinstance(x, Affine) else following
        return following + shares[len(values) :] @ self.disturbance if len(self.disturbance) else following

    def at(self, shares: Array, x: Array, u: Array) -> Array:
        """For sampling. Enclosures of points take all rows at once, even if the function is for one sample."""
        rows = np.atleast_2d(x), np.atleast_2d(u), np.tile(shares, (len(np.atleast_2d(x)), 1))
        return self.enclosed(*(Affine(one.T[:, None], 0 * one.T, np.abs(one.T)) for one in rows)).centre.T

    def enclosed(self, x: Affine, u: Affine, shares: Affine) -> Values:
        """It gets copies, since a function may write to its arguments."""
        return np.ravel(self(x[*self.rows, :], u[*self.rows, :], shares))

    def find_layout(self, x: Array, u: Array) -> None:
        """Sets `rows` to the first layout in which it does to enclosures what it does to numbers, or refuses it."""
        shares, errors = np.random.default_rng(0).uniform(-1, 1, (len(x), self.variables)), list[Exception]()
        wanted = np.vstack(
            [Batched(partial(self, shares=shares[k]), "The plant")(x[[k]], u[[k]]) for k in range(len(x))]
        ).T
        points = Affine.over(np.hstack([x, u, shares]).T, np.zeros((x.shape[1] + u.shape[1] + self.variables, len(x))))
        for self.rows in ((), (None,)):
            try:
                parts = np.split(np.arange(len(points)), np.cumsum([x.shape[1], u.shape[1]]))
                found = self.enclosed(*(points[part] for part in parts))
                if _agree(found, wanted):
                    return
                errors.append(UnboundedError(DIFFERS))
            except Exception as error:
                errors.append(error)
        raise refusal("The plant", errors) from errors[0]


class BoundedSurrogate:
    """Every plant whose next state is within the error bound of the members' mean."""

    ball = True

    def __init__(self, controller: Controller) -> None:
        assert isinstance(controller.surrogate, NeuralEnsemble)
        assert controller.validity is not None
        self.coords, self.members, self.error = controller.coords, controller.surrogate, controller.validity.error
        self.variables = controller.coords.n

    def enclosed(self, x: Affine, u: Affine, shares: Affine) -> Affine:
        v: Values = np.concatenate([x - self.coords.state, u - self.coords.input])
        error = self.error
        each = [
            v @ L + ((np.tanh(v @ W + b[0]) - np.tanh(v.like(b[0]))) * (v @ G)) @ V
            for L, W, b, G, V in zip(*vars(self.members).values(), strict=True)
        ]
        unit = v / error.scale
        furthest = inner(state := unit[: self.variables], state).sqrt().bounds()[1]
        # The factors rise with the distance, so that of the box's far end holds all over it.
        factor = np.maximum.accumulate(error.factors)[np.searchsorted(error.distances[:-1], furthest, "right")]
        radius = scaled(inner(unit, unit).sqrt(), factor)
        return sum(each) / len(each) + radius * (shares @ error.axes) + self.coords.state


class StepBounds:
    """A box is a part of the cube [-1, 1] over the state, the direction of the held input, and the plant's variables.

    Its last coordinate is 0 for the inputs that are held, and 1 for the one that a message brings.
    """

    def __init__(self, controller: Controller, plant: UncertainPlant | BoundedSurrogate, shape: Array) -> None:
        """The states are `cube @ shape`."""
        self.coords, self.plant, self.shape = controller.coords, plant, (1 + REGION_MARGIN) * shape
        self.policy, self.limits = controller.policy.converted(to_tensor), controller.loop.limited
        lift, S = controller.lift_module, controller.lyapunov
        size, scaling, mixing = len(lift.scaling), lift.scaling.numpy(), lift.mixing.numpy()
        if _condition(mixing @ S @ mixing.T) > REGION_CONDITION or (
            self.policy.trigger.uses_lyapunov and _condition(controller.B.T @ S @ controller.B) > INPUT_CONDITION
        ):
            raise ArgumentError(
                "V hardly bounds the state or the held inputs, so rounding could decide a proof. Make the controller "
                "with train or with scale=True, and with inputs that differ in their effect."
            )
        self._features: Map | None = None
        if len(mixing) > size:
            dictionary = lift.dictionary
            self._features = (
                dictionary.evaluator(to_array) if isinstance(dictionary, Formula) else dictionary.evaluator()
            )
        self._direct, self._through, self._seen = (
            scaling @ mixing[:size],
            mixing[size:],
            scaling[:, : lift.dictionary.n],
        )
        self._root, self._diagonal = np.linalg.cholesky((S + S.T) / 2), np.sqrt(np.diag(S))
        self.parts = np.split(
            np.arange(self.coords.n + self.coords.m + plant.variables), np.cumsum([self.coords.n, self.coords.m])
        )
        trial = np.random.default_rng(0).uniform(-1, 1, (TRIAL_STATES, self.coords.n)) @ shape
        if not _agree(self._lifted(Affine.over(trial.T, 0 * trial.T))[0], lift(trial).T):
            raise refusal("The dictionary", [UnboundedError(DIFFERS)])

    def first_boxes(self) -> tuple[Array, Array]:
        """Their centres and radii (coordinates, boxes). Under the static trigger the fresh input is a held one too."""
        flags = np.array([[0.0, 1.0]] if self.policy.trigger.uses_lyapunov else [[0.0]])
        radii = np.ones((sum(map(len, self.parts)), flags.shape[1]))
        radii[self.parts[1], 1:] = 0
        return np.vstack([0 * radii, flags]), np.vstack([radii, 0 * flags])

    def states(self, centres: Array) -> Array:
        """As deviations (boxes, n)."""
        return centres[self.parts[0]].T @ self.shape

    def __call__(self, centres: Array, radii: Array) -> Bounds:
        x, following, (w, doubt), (next_w, next_doubt) = self._stepped(centres, radii)
        before, after = inner(w, w).widened(doubt), inner(next_w, next_w).widened(next_doubt)
        # Where an angle could wrap, V of the next state is not that of this formula.
        wraps = np.where(self._may_wrap(x) | self._may_wrap(following), np.nan, 0)
        change = inner(next_w - w, next_w + w).widened(doubt + next_doubt + wraps)

        nearest = np.square((np.abs(centres) - radii).clip(0))
        void = np.any([nearest[part].sum(0) > 1 + 1e-9 for part in self.parts[1 : 2 + self.plant.ball]], 0)
        axis = self._axis(centres, radii, x, *(one.with_fewer_slopes(len(x)) for one in (w, next_w)))
        return Bounds(before.bounds(), after.widened(wraps).bounds(), change.bounds(), void, axis)

    def _axis(self, centres: Array, radii: Array, x: Affine, w: Affine, next_w: Affine) -> Indices:
        """The one that moves w and the next w most. No bound rests on this choice."""
        effects = sum(np.nan_to_num(np.abs(one.slopes).sum(0), nan=0, posinf=0) for one in (w, next_w))
        size = np.linalg.norm(np.abs(w.centre) + w.spread(), axis=0)  # not zero about the origin, or an axis starves
        effects += (UNSEEN_EFFECT * np.nan_to_num(size, posinf=0) + 1e-150) * radii[:-1]
        # A spoilt bound, as at a narrow flaw, has no slopes to go by. A trial shows whether the state is to blame.
        if len(spoilt := np.flatnonzero(_is_spoilt(next_w))):
            of_state = np.arange(len(radii))[:, None] < self.coords.n
            narrow = self._stepped(centres[:, spoilt], radii[:, spoilt] * of_state)[3][0].with_fewer_slopes(len(x))
            rest = np.nan_to_num(next_w.rest.sum(0)[spoilt], nan=np.inf, posinf=np.inf)
            others = 2 * narrow.rest.sum(0) < rest
            effects[: self.coords.n, spoilt[others & ~_is_spoilt(narrow)]] = 0
            effects[self.coords.n :, spoilt[~others]] = 0
        effects[self.coords.n :, self._may_wrap(x)] = 0
        return effects.argmax(0)

    def _stepped(
        self, centres: Array, radii: Array
    ) -> tuple[Affine, Affine, tuple[Affine, Array], tuple[Affine, Array]]:
        """The state and the next one, and for each the last two results of `_lifted`."""
        cube, coords = Affine.over(centres[:-1], radii[:-1]), self.coords
        position, direction, shares = (cube[part] for part in self.parts)
        z, w, doubt = self._lifted(x := position @ self.shape)
        u = self.limits(self._held(z, direction, centres[-1]) + coords.input)
        following = self.plant.enclosed(x + coords.state, u, shares) - coords.state
        after = self._lifted(following.with_more_slopes(coords.n, named=True))[1:]
        return x, following, (w.with_more_slopes(coords.n), doubt), after

    def _lifted(self, x: Affine) -> tuple[Affine, Affine, Array]:
        """z; w, whose squared norm is V; and by how much it may not be, as S's factor is rounded (Higham, 10.3)."""
        parts = [x @ self._direct]
        if self._features is not None:
            try:
                parts.append(self._features((x @ self._seen)[None]) @ self._through)
            except Exception as error:
                raise refusal("The dictionary", [error]) from error
        z, w = (sum(some[1:], some[0]).ravel() for some in (parts, [part @ self._root for part in parts]))
        return z, w, 2 * (len(z) + 2) * EPSILON * np.square(self._diagonal @ (np.abs(z.centre) + z.spread()))

    def _held(self, z: Values, direction: Affine, fresh: Array) -> Affine:
        """Before the limits. An input that is held lies within them, so that they leave it as it is."""
        centre, axes, radius = self.policy.trigger.held_inputs(self.policy, z)
        held = centre + radius * (direction @ to_array(axes).T)
        held = held.widened(INPUT_MARGIN * held.size)
        return scaled(held, 1 - fresh) + scaled(z @ self.policy.K.mT, fresh) if fresh.any() else held

    def _may_wrap(self, x: Affine) -> Flags:
        turns = np.zeros(len(x)) if self.coords.turns is None else self.coords.turns
        return np.asarray((~(np.abs(x.centre) + x.spread() < turns[:, None] / 2))[turns > 0].any(0))


def _is_spoilt(vector: Affine) -> Flags:
    return ~(vector.rest.sum(0) <= np.abs(vector.slopes).sum((0, 1)))


def _agree(found: Affine, wanted: Array) -> bool:
    (low, high), slack = found.bounds(), 1e-9 * np.nan_to_num(np.abs(wanted)).max()
    return low.shape == wanted.shape and not ((wanted < low - slack) | (wanted > high + slack)).any()


def _condition(gram: Array) -> float:
    size = np.sqrt(np.diag(gram)) + 1e-300
    return float(np.linalg.cond(gram / size / size[:, None]))


def refusal(what: str, errors: list[Exception]) -> ArgumentError:
    causes = [cause for error in errors for cause in (error, error.__cause__) if isinstance(cause, UnboundedError)]
    return ArgumentError(
        f"{what} cannot be bounded, since it has {causes[0] if causes else repr(errors[0])}. docs/method/proofs.md "
        "lists the operations that can. region takes any function, but only samples it."
    )
