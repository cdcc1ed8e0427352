"""LabVIEW's TDMS, by npTDMS. Columns are named `group/channel`."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from koetc_learn._support import checks
from koetc_learn.logs.table import Segment, Table, check_size, reading

_NO_DATE = np.datetime64("1904-01-02")


def open_tdms(path: Path) -> Table:
    tdms = checks.optional_module("nptdms", "tdms").TdmsFile
    with reading(path, "a TDMS file"):
        channels = [channel for group in tdms.read_metadata(path).groups() for channel in group.channels()]
    channels = [channel for channel in channels if len(channel) > 1]

    def read(chosen: list[int]) -> list[pd.Series]:
        lengths = [len(channels[index]) for index in chosen]
        check_size(path, 8 * sum(lengths), max(lengths))
        with reading(path, "a TDMS file"), tdms.open(path) as file:
            return [pd.Series(file[channels[index].group_name][channels[index].name][:]) for index in chosen]

    return Table(
        path.name, [f"{channel.group_name}/{channel.name}" for channel in channels], read,
        units={k: unit for k, channel in enumerate(channels) if (unit := channel.properties.get("unit_string"))},
        segments=lambda column: _segments(channels[column].properties, [one.properties for one in channels]),
    )  # fmt: skip


def _segments(own: dict[str, Any], every: list[dict[str, Any]]) -> list[Segment]:
    """LabVIEW writes a step of 1, and the start of its epoch, for data that came without a clock."""
    dated, (step, offset) = any(map(_start, every)), (own.get(f"wf_{name}") for name in ("increment", "start_offset"))
    has_clocks = dated or any(one.get("wf_increment", 1) != 1 for one in every)
    if not (has_clocks and isinstance(step, (int, float)) and 0 < step < math.inf):
        return []
    start = _start(own) + (offset if isinstance(offset, (int, float)) else 0)
    return [Segment(float(step), start if _start(own) or not dated else None)]


def _start(properties: dict[str, Any]) -> float:
    """In seconds since 1970, or 0."""
    date = properties.get("wf_start_time")
    known = isinstance(date, np.datetime64) and date > _NO_DATE
    return float((date - np.datetime64(0, "s")) / np.timedelta64(1, "s")) if known else 0.0  # type: ignore[operator]
