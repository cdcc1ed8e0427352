"""LabVIEW's TDMS, by npTDMS. Columns are named `group/channel`."""

from pathlib import Path

import pandas as pd

from koetc_learn._support import checks
from koetc_learn.logs.table import Table, check_size, reading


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

    # LabVIEW writes a step of 1 for data that came without a clock.
    steps = {float(channel.properties.get("wf_increment", 1)) for channel in channels} - {0, 1}
    return Table(
        path.name, [f"{channel.group_name}/{channel.name}" for channel in channels], read,
        units={k: unit for k, channel in enumerate(channels) if (unit := channel.properties.get("unit_string"))},
        sample_time=min(steps) if len(steps) == 1 else None,
        notes=[f"Its channels have different sample times, {sorted(steps)}. Choose those of one."] * (len(steps) > 1),
    )  # fmt: skip
