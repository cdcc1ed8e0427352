"""A Lyapunov function that falls across every stretch without a delivery, up to some length.

A stretch of j steps takes a vector w, which begins with z, to the lifted state `T_j w`. If `w' Π w <= 0` at its start,

    rate^j z'Pz + τ_j w'Πw - w' T_j' P T_j w > 0   for all w, with τ_j >= 0

shows that `V = z'Pz` has shrunk by `rate^j`. A deadband in place of that 0 adds τ_j times its square.
"""

import warnings
from collections.abc import Callable, Iterator
from decimal import Decimal, localcontext
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from koetc_learn._support.aliases import Array
from koetc_learn.lmi.certificate import DIGITS, decimals, definite

SLOWEST = 1 - 1e-5  # rate that still counts as decay
LARGEST_PROGRAM = 32  # columns of an inequality, up to which P is searched for. Beyond, the given one must do
ROUNDS, RATE_HALVINGS, NARROWINGS = 6, 4, 30


class Stretches(NamedTuple):
    """In floats or decimals."""

    step: Any  # (2 p, 2 p): of `[z, what is held]`, without a message
    start: Any  # (2 p, columns): from w to that
    silent: Any  # Π, or None if every stretch begins with a delivery and w is z

    def flows(self) -> Iterator[Any]:
        """T_1, T_2, ..."""
        both = self.start
        while True:
            both = self.step @ both
            yield both[: len(both) // 2]


class Proof(NamedTuple):
    rate: float
    P: Array
    multipliers: Array  # τ, one for each length


def proof_holds(make: Callable[[], Stretches], proof: Proof) -> bool:
    """In 80 digits, in which `make` is called too."""
    if not (
        0 < proof.rate < 1
        and np.isfinite(proof.P).all()
        and (np.isfinite(proof.multipliers) & (proof.multipliers >= 0)).all()
    ):
        return False
    with localcontext(prec=DIGITS):
        stretches, P = make(), decimals(proof.P)
        P, p = (P + P.T) / 2, len(P)
        for j, (T, multiplier) in enumerate(zip(stretches.flows(), decimals(proof.multipliers), strict=False), 1):
            slack = -T.T @ P @ T + (0 if stretches.silent is None else multiplier * stretches.silent)
            slack[:p, :p] += Decimal(proof.rate) ** j * P
            if not definite(slack):
                return False
        return definite(P)


class Search:
    """A semidefinite program proposes P from a few of the lengths, and eigenvalues judge it on all."""

    def __init__(self, stretches: Stretches, S: Array, longest: int) -> None:
        """It works in coordinates where S, and the part of Π that bounds the error, are the identity."""
        self._root, p, silent = np.linalg.cholesky(S).T, len(S), stretches.silent
        back = np.linalg.inv(self._root)
        if silent is not None:
            back = block_diag(back, np.linalg.inv(np.linalg.cholesky(silent[p:, p:]).T))
        self._flows = self._root @ np.array(list(islice(stretches.flows(), longest))) @ back
        self._silent, self._P = None if silent is None else back.T @ silent @ back, np.eye(p)

    def proof(self, count: int, rate: float = SLOWEST) -> Proof | None:
        """For the lengths 1 to `count`, at this rate or a faster one."""
        P, lengths = self._P, {1, count}
        if not np.abs(self._flows[:count]).max() < 1e6:
            return None
        for _ in range(ROUNDS):
            factors, multipliers = self._least_factors(P, count)
            rates = np.maximum(factors, 1e-12) ** (1 / np.arange(1, count + 1)) * (1 + 1e-6)
            if rates.max() < rate:
                self._P = P
                return Proof(float(rates.max()), self._root.T @ P @ self._root, multipliers)
            lengths.add(int(rates.argmax()) + 1)
            if self._flows.shape[-1] > LARGEST_PROGRAM or (P := self._proposed(sorted(lengths), rate)) is None:
                break
        return None

    def fastest(self, proof: Proof, alpha: float) -> Proof:
        """For the same lengths, at a rate nearer to alpha."""
        low = alpha
        for _ in range(RATE_HALVINGS if proof.rate > alpha else 0):
            faster = self.proof(len(proof.multipliers), middle := (low + proof.rate) / 2)
            low, proof = (middle, proof) if faster is None else (low, faster)
        return proof

    def _least_factors(self, P: Array, count: int) -> tuple[Array, Array]:
        """By which V shrinks over each length, and the τ that shows it. The factor is convex in τ."""
        p, root = len(P), np.linalg.cholesky(P).T
        back = block_diag(np.linalg.inv(root), np.eye(self._flows.shape[-1] - p))
        flows = root @ self._flows[:count] @ back
        grams = flows.mT @ flows
        if self._silent is None:
            return np.linalg.eigvalsh(grams)[:, -1], np.zeros(count)
        silent, least = back.T @ self._silent @ back, np.linalg.eigvalsh(grams[:, p:, p:])[:, -1] + 1e-12

        def factors(excess: Array) -> Array:
            M = grams - (least * (1 + np.exp(excess)))[:, None, None] * silent
            return np.linalg.eigvalsh(M[:, :p, :p] - M[:, :p, p:] @ np.linalg.solve(M[:, p:, p:], M[:, p:, :p]))[:, -1]

        low, width = np.full(count, -10.0), 40.0
        for _ in range(NARROWINGS):
            low, width = low + width / 3 * (factors(low + width / 3) > factors(low + 2 * width / 3)), 2 * width / 3
        return factors(low), least * (1 + np.exp(low))

    def _proposed(self, lengths: list[int], rate: float) -> Any:
        import cvxpy as cp  # a second's wait, which a link that loses nothing is spared

        p, columns = self._flows.shape[1:]
        P, margin, pick = cp.Variable((p, p), symmetric=True), cp.Variable(), np.eye(p, columns)
        constraints = [cp.trace(P) == p, P >> margin * np.eye(p)]
        for j in lengths:
            slack = pick.T @ (rate**j * P - margin * np.eye(p)) @ pick - self._flows[j - 1].T @ P @ self._flows[j - 1]
            slack += 0 if self._silent is None else cp.Variable(nonneg=True) * self._silent
            constraints.append((slack + slack.T) / 2 >> 0)
        with warnings.catch_warnings(action="ignore"):  # an inaccurate P is judged like any other
            try:
                cp.Problem(cp.Maximize(margin), constraints).solve(cp.CLARABEL)
            except cp.SolverError:
                return None
        usable = P.value is not None and margin.value > 0 and np.linalg.eigvalsh(P.value)[0] > 1e-12
        return P.value if usable else None
