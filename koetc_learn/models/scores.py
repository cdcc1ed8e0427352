"""How far predictions are from the log, beside how far "no change" is."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from koetc_learn._support.checks import Array
from koetc_learn._support.display import html_rows, printable
from koetc_learn._support.tables import Rows, as_text
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.identification.forecast import free_run, predictions
from koetc_learn.identification.predictors import Predictor
from koetc_learn.models.episodes import Batch


@dataclass(frozen=True, eq=False, repr=False)
class Score:
    """Each array has an entry for each state. A prediction that overflowed has an infinite error.

    Attributes:
        error: the rms error, in the user's units.
        fit: `100 (1 - error / spread)`, in per cent, with the standard deviation of the rows that were predicted.
        no_change_error, no_change_fit: the same, for a prediction that keeps the last value that it saw.
        horizon: in steps, or None for the free run.
    """

    names: tuple[str, ...]
    horizon: int | None
    error: Array
    no_change_error: Array
    spread: Array

    @property
    def fit(self) -> Array:
        return 100 * (1 - self.error / self.spread)

    @property
    def no_change_fit(self) -> Array:
        return 100 * (1 - self.no_change_error / self.spread)

    @property
    def title(self) -> str:
        return "free run" if self.horizon is None else f"{self.horizon} step{'s' * (self.horizon > 1)} ahead"

    def table(self) -> Rows:
        columns = self.error, self.fit, self.no_change_error, self.no_change_fit
        return [[self.title, "rms error", "fit", "no change: error", "fit"]] + [
            [name, f"{error:.3g}", percent(fit), f"{other:.3g}", percent(other_fit)]
            for name, error, fit, other, other_fit in zip(self.names, *columns, strict=True)
        ]

    def __repr__(self) -> str:
        return printable(as_text(self.table(), ""))

    def _repr_html_(self) -> str:
        return html_rows(self.table())


def free_run_score(model: Predictor, coords: Coordinates, log: Sequence[Batch], warmup: int) -> Score:
    found = [(y[:, warmup:], free_run(model, y, u, warmup), y[:, warmup - 1 : warmup]) for _, y, u in log]
    return _score(coords, None, found)


def horizon_scores(
    model: Predictor, coords: Coordinates, log: Sequence[Batch], warmup: int, horizons: Sequence[int]
) -> list[Score]:
    """Every row after the warm-up starts a prediction. Horizons that no episode has room for are left out."""
    found: dict[int, list[tuple[Array, Array, Array]]] = {}
    for _, y, u in log:
        for h, rows in enumerate(islice(predictions(model, y, u, warmup), max(horizons)), 1):
            if h in horizons:
                found.setdefault(h, []).append((y[:, warmup - 1 + h :], rows, y[:, warmup - 1 : -h]))
    return [_score(coords, h, found[h]) for h in sorted(found)]


def _score(coords: Coordinates, horizon: int | None, found: list[tuple[Array, Array, Array]]) -> Score:
    """`found` holds what was measured, what was predicted, and what had been seen last."""

    def error(kind: int) -> Array:
        # An angle's error goes the short way round.
        errors = [coords.deviation(coords.state + one[kind] - one[0]).reshape(-1, coords.n) for one in found]
        return np.nan_to_num(np.sqrt(np.square(np.vstack(errors)).mean(0)), nan=np.inf, posinf=np.inf)

    spread = np.vstack([one[0].reshape(-1, coords.n) for one in found]).std(0)
    return Score(coords.state_names, horizon, error(1), error(2), np.maximum(spread, 1e-300))


def percent(fit: float) -> str:
    return f"{fit:.1f}%" if fit > -1000 else "diverges"
