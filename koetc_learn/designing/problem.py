"""The checked arguments and prepared data that `design` and `train` share."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from koetc_learn._support import checks
from koetc_learn._support.checks import Array
from koetc_learn._support.devices import Device, resolve
from koetc_learn._support.warning import warn
from koetc_learn.control.controller import Controller
from koetc_learn.control.policy import HOLDS, TRIGGERS
from koetc_learn.data import diagnostics
from koetc_learn.data.frame import Frame
from koetc_learn.data.instruments import instrumented
from koetc_learn.data.operating_point import make_frame
from koetc_learn.data.pairs import Pairs, Samples
from koetc_learn.data.statistics import SAMPLE_LIMIT, Statistics
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.designing.rates import LinearModel
from koetc_learn.dictionaries.base import Map
from koetc_learn.dictionaries.lift import Lift
from koetc_learn.errors import ArgumentError
from koetc_learn.identification.lifted_fit import check_sample_count
from koetc_learn.synthesis.certificate import Certificate
from koetc_learn.synthesis.layers import BACKENDS

# The error compares two noisy samples (sqrt 2), and should rarely exceed the deadband by noise alone.
DEADBAND_PER_NOISE = 1.5 * math.sqrt(2)


@dataclass(frozen=True, eq=False)
class Problem:
    pairs: Pairs
    samples: Samples  # a bounded sample of the pairs
    statistics: Statistics
    alpha: float
    Q: Array
    R: Array
    hold: str
    trigger: str
    deadband: float | None
    heartbeat: int | None
    input_limits: Array | None
    backend: str
    device: torch.device
    notes: list[str]  # choices made for the user
    warnings: list[str]

    @classmethod
    def of(
        cls,
        data: Trajectories,
        alpha: float | None = None,
        *,
        time_constant: float | None = None,
        settling_time: float | None = None,
        Q: Any = None,
        R: Any = None,
        hold: str = "zoh",
        trigger: str = "static",
        deadband: float | None = None,
        heartbeat: int | None = None,
        delays: int = 0,
        operating_point: Any = None,
        input_limits: Any = None,
        backend: str = "auto",
        device: Device = "cpu",
    ) -> "Problem":
        frame, estimated = make_frame(data, operating_point, delays)
        alpha = _given_rate(alpha, time_constant, settling_time, frame.sample_time or 1.0)
        pairs, limits = Pairs(data, frame), _limits(input_limits, frame)
        check_sample_count(len(pairs), frame.size, frame.m)
        samples = pairs.sample(SAMPLE_LIMIT)
        statistics = Statistics.of(samples, frame)
        doubts = diagnostics.input_warnings(diagnostics.examine_inputs(samples, frame))
        doubts += diagnostics.operating_point_warnings(samples, statistics)
        warn(doubts)
        pairs = instrumented(pairs, statistics)

        notes = []
        if estimated:
            held_by = ", ".join(f"{name} = {u:.4g}" for name, u in zip(frame.input_names, frame.input, strict=True))
            notes.append(f"Estimated the input that holds the operating state: {held_by}.")
        if alpha is None:
            alpha = LinearModel(pairs.sample(SAMPLE_LIMIT), statistics).natural_alpha()
            notes.append(f"No rate was given, so alpha={alpha:.6g} was chosen from the data.")
            warn(notes[-1:])
        return cls(
            pairs,
            samples,
            statistics,
            alpha,
            checks.weight_matrix("Q", statistics.state_scale**-2 if Q is None else Q, frame.n, definite=False),
            checks.weight_matrix(
                "R", _usable_inputs(statistics, limits) ** -2 if R is None else R, frame.m, definite=True
            ),
            checks.choice("hold", hold, HOLDS),
            checks.choice("trigger", trigger, TRIGGERS),
            None if deadband is None else checks.number("deadband", deadband),
            None if heartbeat is None else checks.whole("heartbeat", heartbeat, 1),
            limits,
            checks.choice("backend", backend, BACKENDS),
            resolve(device),
            notes,
            [*data.notes, *doubts],
        )

    @property
    def frame(self) -> Frame:
        return self.pairs.frame

    def plain(self) -> "Problem":
        """The same problem with the paper's trigger and hold, as the baseline uses them."""
        return replace(self, hold="zoh", trigger="static")

    def deadband_for(self, lift: Map, noise: Tensor) -> Tensor:
        """The user's deadband, or one that follows the window's `noise` through the lift."""
        if self.deadband is not None or not self.statistics.noise.any():
            return noise.new_full((), self.deadband or 0.0)
        return DEADBAND_PER_NOISE * torch.linalg.vector_norm(lift(torch.diag(noise)))

    def controller(self, lift: Lift, certificate: Certificate) -> Controller:
        """Join a lift on the CPU and its certificate with the user's options."""
        with torch.no_grad():
            deadband = float(self.deadband_for(lift, torch.from_numpy(self.statistics.window_noise)))
        state_range = np.quantile(self.samples.now[:, : self.frame.n], [0.05, 0.95], axis=0) + self.frame.state
        return Controller(
            self.frame, lift, certificate, self.hold, self.trigger, deadband, self.heartbeat,
            self.input_limits, self.Q, self.R, state_range, self.statistics.noise,
        )  # fmt: skip


def _given_rate(alpha: Any, time_constant: Any, settling_time: Any, sample_time: float) -> float | None:
    """The state shrinks by sqrt(alpha) a step, and settles (to 2 %) in four time constants."""
    if sum(value is not None for value in (alpha, time_constant, settling_time)) > 1:
        raise ArgumentError("Give only one of alpha, time_constant and settling_time.")
    if settling_time is not None:
        time_constant = checks.number("settling_time", settling_time, positive=True) / 4
    if time_constant is None:
        return None if alpha is None else checks.decay_rate(alpha)
    steps = checks.number("time_constant", time_constant, positive=True) / sample_time
    if steps < 0.3:
        raise ArgumentError(
            f"The time constant is {steps:.2g} sample periods, which no sampled loop can follow. Times are in "
            "samples unless the data have a sample time: give one, or a longer time."
        )
    return math.exp(-2 / steps)


def _limits(input_limits: Any, frame: Frame) -> Array | None:
    if input_limits is None:
        return None
    try:
        low, high = input_limits
    except (TypeError, ValueError):
        raise ArgumentError(f"input_limits must be (low, high), got {input_limits!r}.") from None
    limits = np.array([checks.vector("Each of input_limits", side, frame.m, infinite=True) for side in (low, high)])
    if not ((limits[0] <= frame.input) & (frame.input <= limits[1]) & (limits[0] < limits[1])).all():
        raise ArgumentError(
            f"input_limits must be (low, high) around the operating input {frame.input.tolist()}, "
            f"got low {limits[0].tolist()} and high {limits[1].tolist()}."
        )
    return limits


def _usable_inputs(statistics: Statistics, limits: Array | None) -> Array:
    """Bryson's rule: an input is weighted by the size that may be used, which its limits tell better than a log."""
    logged = statistics.input_scale
    return logged if limits is None else np.clip((limits[1] - limits[0]) / 2, logged, 3 * logged)
