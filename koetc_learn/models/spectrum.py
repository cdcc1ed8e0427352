"""The eigenpairs of a lifted model, and how far a log bears each of them out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from koetc_learn._support.aliases import Array, Flags
from koetc_learn._support.display import Rows, Tabular
from koetc_learn.models.edmd import LiftedDynamics
from koetc_learn.models.prediction import Episodes
from koetc_learn.models.state_space import StateSpaceEnsemble

SPURIOUS = 0.5  # of the change that an eigenvalue predicts in one step, that its residual may reach
LEAST_CHANGE = 0.02  # so that a mode at 1 is not called spurious for any residual at all


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Tabular):
    """The result of `Model.spectrum`. Each array has an entry for each eigenvalue, and the whole prints as a table.

    Attributes:
        eigenvalues: those of A, by falling modulus.
        residuals: `|g(x+) - λ g(x) - (the input's part)| / |g(x)|` for each eigenfunction g, or NaN without data.
        time_constants: in seconds, or without a sample time in samples. That of a growing mode is negative.
        frequencies: in cycles per second, or per sample.
        doubtful: whether the mode may be spurious, because its residual exceeds half of `|1 - λ|`.
    """

    eigenvalues: Array
    residuals: Array
    sample_time: float | None

    @property
    def time_constants(self) -> Array:
        with np.errstate(divide="ignore"):
            return (self.sample_time or 1) / np.log(1 / np.abs(self.eigenvalues))

    @property
    def frequencies(self) -> Array:
        return np.abs(np.angle(self.eigenvalues)) / (2 * np.pi * (self.sample_time or 1))

    @property
    def doubtful(self) -> Flags:
        return self.residuals > SPURIOUS * np.maximum(np.abs(1 - self.eigenvalues), LEAST_CHANGE)

    def table(self) -> Rows:
        """A complex pair stands once."""
        time, rate = ("s", "Hz") if self.sample_time else ("samples", "1 / sample")
        columns = self.eigenvalues, self.time_constants, self.frequencies, self.residuals, self.doubtful
        return [["eigenvalue", f"time constant ({time})", f"frequency ({rate})", "residual", ""]] + [
            [
                f"{value.real:.4f}" + f" ± {value.imag:.4f}i" * bool(value.imag),
                f"{abs(constant):.3g}" + ", growing" * bool(constant < 0),
                f"{frequency:.3g}" if frequency else "",
                "" if np.isnan(residual) else f"{residual:.2g}",
                "possibly spurious" * bool(doubtful),
            ]
            for value, constant, frequency, residual, doubtful in zip(*columns, strict=True)
            if value.imag >= 0
        ]


def eigenpairs(A: Array) -> tuple[Array, Array]:
    """By falling modulus. Column j gives eigenfunction j from z, has length one, and its largest entry is positive."""
    values, vectors = np.linalg.eig(A.T)
    order = np.lexsort((-values.imag, -np.abs(values).round(12)))
    largest = vectors[np.abs(vectors).argmax(0), np.arange(len(A))]
    return values[order], (vectors * np.abs(largest) / largest)[:, order]


def residuals(
    eigenvalues: Array, model: LiftedDynamics | StateSpaceEnsemble, log: Sequence[Episodes], warmup: int
) -> Array:
    """Those of Colbrook and Townsend's residual DMD. Each of `eigenvalues` gets that of its match in `model`."""
    values, vectors = eigenpairs(model.A)
    missed, size = np.zeros((2, len(values)))
    for _, y, u in log:
        states = model.along(y, u)[:, warmup - 1 :]
        surprise = states[:, 1:] - model.advance(states[:, :-1], u[:, warmup - 1 : -1])
        for total, rows in ((missed, surprise), (size, states[:, :-1])):
            total += np.square(np.abs(rows[..., : len(values)] @ vectors)).sum((0, 1))
    found, (ours, theirs) = (
        np.full(len(eigenvalues), np.nan),
        linear_sum_assignment(np.abs(eigenvalues[:, None] - values)),
    )
    with np.errstate(all="ignore"):
        found[ours] = np.sqrt(missed / size)[theirs]
    return found
