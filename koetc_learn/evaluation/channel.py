"""The simulator's link."""

from collections import deque
from typing import Any

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn.control.link import Link
from koetc_learn.errors import ArgumentError


class Channel:
    """For `shape`, which is (runs, steps). `drop_rate` and `delay` are faults that neither end knows of."""

    def __init__(self, link: Link, losses: Any, drop_rate: Any, delay: Any, shape: tuple[int, int], seed: int) -> None:
        drop_rate, self._delay = (
            checks.number("drop_rate", drop_rate, at_most=1),
            checks.whole("delay", delay) + link.delay,
        )
        self.perfect = not (link.loses or drop_rate or self._delay) and losses is None
        self.acknowledged, self._under_way = link.acknowledged and not self.perfect, deque[tuple[Any, Array]]()
        if not self.perfect:
            *_, dropping, rng = np.random.default_rng(seed).spawn(4)  # the first two are the noises'
            arrives, self._confirmed = link.drawn(shape, rng, None if losses is None else _pattern(losses, shape))
            self._arrives = arrives & (drop_rate <= dropping.random(shape[::-1]).T)

    def heard(self, step: int) -> Any:
        return self._confirmed[:, step] if self.acknowledged else None

    def carried(self, step: int, sent: Any, signal: Array) -> tuple[Any, Array]:
        """Whether a message comes out in this step, and which."""
        self._under_way.append((sent & self._arrives[:, step], signal))
        return self._under_way.popleft() if step >= self._delay else (np.zeros_like(sent), signal)


def _pattern(losses: Any, shape: tuple[int, int]) -> Any:
    down = np.atleast_2d(checks.array("losses", losses))
    if down.ndim > 2 or len(down) not in (1, shape[0]) or not down.size or not np.isin(down, (0, 1)).all():
        raise ArgumentError(
            f"losses must hold True or False for each step, in one row or in {shape[0]}; got shape {down.shape}. For a "
            "share of the steps, use link=Link(loss=...)."
        )
    return np.broadcast_to(down[:, np.arange(shape[1]) % down.shape[1]] > 0, shape)
