"""Many states that move in few directions: a truncated SVD of the scaled snapshots, as in DMD."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, null_space

from koetc_learn._support import checks
from koetc_learn._support.aliases import Array, Given, Named
from koetc_learn.data.coordinates import Coordinates
from koetc_learn.data.operating_point import checked_point
from koetc_learn.data.regression import rms
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import ArgumentError

SNAPSHOTS = 5000
# Singular values, beside the largest: the least that is kept, and the least with which a fit is still determined.
KEPT, DEPENDENT = 1e-6, 1e-9
FIELD = (
    30  # states, from which a log is reduced even if noise gives it full rank, provided that at least half of them go
)


@dataclass(frozen=True, eq=False)
class Reduction:
    """The reduced state is `(x - state) @ encoder`, and times `decoder` it gives that deviation back.

    Tracked states are its first coordinates, as they are, so that their set-points keep their meaning.
    """

    data: Trajectories  # as it was given
    state: Array
    encoder: Array  # (n, rank)
    decoder: Array  # (rank, n)
    tracked: tuple[int, ...]
    snapshots: Array  # deviations from all over the log
    warnings: list[str]
    weight: Array | None = None  # a controller's Q, on the logged states

    @classmethod
    def of(
        cls, data: Given, rank: Given, operating_point: Given, tracked: tuple[int, ...] = (), observed: bool = False
    ) -> "Reduction | None":
        """None if no `rank` is given and none is needed. An observer copes with a few dependent outputs by itself."""
        state = checked_point(data, operating_point)[0]
        if rank is not None and (checks.whole("rank", rank, max(len(tracked), 1)) > data.n or data.angles):
            raise ArgumentError(f"rank must be at most {data.n}, the number of states, and none may wrap around.")
        if rank == data.n or (rank is None and (data.angles or data.n < (FIELD if observed else 3))):
            return None
        snapshots = data.state_rows[:: len(data.state_rows) // (SNAPSHOTS + 2) + 1] - state
        with np.errstate(all="ignore"):
            scale = np.where((scale := rms(snapshots)) > 0, scale, 1) * data.n**0.5
        if not np.isfinite(scale).all():  # which has an error of its own
            return None
        _, sizes, directions = np.linalg.svd(np.linalg.qr(snapshots / scale, mode="r"), full_matrices=False)
        first, kind = np.unique(
            snapshots[:: len(snapshots) // 200 + 1], axis=1, return_index=True, return_inverse=True
        )[1:]
        varies = np.ptp(snapshots, axis=0) > 0
        copies = [(first[one], k) for k, one in enumerate(kind.ravel()) if first[one] != k and varies[k]]
        most = int((sizes > DEPENDENT * sizes[0]).sum())
        if rank is None:
            rank = int((sizes > max(KEPT * sizes[0], _noise_floor(sizes, snapshots.shape) * (data.n >= FIELD))).sum())
            # A copy or a constant is more likely a wrong column than a field, and is refused for what it is.
            short = most < min(varies.sum() - len(copies), len(snapshots) // 2)
            if not (short or (data.n >= FIELD and 2 * rank <= min(snapshots.shape))) or rank < max(len(tracked), 1):
                return None
        elif rank > most:
            raise ArgumentError(f"rank={rank} is more than the {most} directions that the states move in. Lower it.")
        encoder, decoder = (directions[:rank] / scale).T, directions[:rank] * scale
        if tracked:
            basis = np.hstack([own := decoder[:, list(tracked)], null_space(own.T)])
            encoder, decoder = encoder @ basis, np.linalg.solve(basis, decoder)
            encoder[:, : len(tracked)] = np.eye(data.n)[:, list(tracked)]
        warnings = [
            f"State {data.state_names[k]!r} is a duplicate of {data.state_names[one]!r}"
            + f", and {len(copies) - 1} more are copies of others" * (len(copies) > 1)
            + ". Check that these are the right columns."
            for one, k in copies[:1]
        ]
        return cls(data, state, encoder, decoder, tracked, snapshots, warnings)

    @property
    def rank(self) -> int:
        return len(self.decoder)

    @property
    def left_out(self) -> Array:
        """The rms of each state that the directions miss."""
        return rms(self.snapshots - self.snapshots @ self.encoder @ self.decoder)

    @property
    def note(self) -> str:
        share = self.left_out / (rms(self.snapshots) + 1e-300)
        return (
            f"The {self.data.n} states are reduced to the {self.rank} directions in which they move most, which leave "
            f"out {100 * share.max():.2g}% of the worst state. The dictionary sees those. Give rank to choose "
            "their number."
        )

    def reduced(self) -> Trajectories:
        data = self.data.driven()
        names = [data.state_names[k] for k in self.tracked] + [
            f"mode {k + 1}" for k in range(len(self.tracked), self.rank)
        ]
        return data.like([((x - self.state) @ self.encoder, u) for x, u in data.episodes], names)

    def reduced_point(self, operating_point: Given) -> Named | None:
        if operating_point is None:
            return None
        given = operating_point if isinstance(operating_point, dict) else {}
        return given | {"state": np.zeros(self.rank), "input": checked_point(self.data, operating_point)[1]}

    def of_windows(self, coords: Coordinates) -> tuple[Array, Array]:
        """The encoder and the decoder, for the delays of the reduced `coords`."""
        inputs = np.eye(coords.delays * coords.m)
        return tuple(block_diag(*[part] * (coords.delays + 1), inputs) for part in (self.encoder, self.decoder))


def _noise_floor(sizes: Array, shape: tuple[int, ...]) -> float:
    """Gavish and Donoho's optimal hard threshold for white noise of unknown size (IEEE Trans. Inf. Theory, 2014)."""
    return float(np.polyval([0.56, -0.95, 1.82, 1.43], min(shape) / max(shape)) * np.median(sizes))
