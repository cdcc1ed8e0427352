"""Reading what a rig wrote: from files to tables, to recordings, to episodes."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from koetc_learn._support import checks
from koetc_learn._support.aliases import Given
from koetc_learn._support.display import places
from koetc_learn.data.damage import input_damage, wrapping_period
from koetc_learn.data.labels import matches, normalised
from koetc_learn.data.trajectories import Trajectories
from koetc_learn.errors import ArgumentError, DataError, warn
from koetc_learn.io.logs.clocks import TIME_UNITS, common_step, start_apart
from koetc_learn.io.logs.episodes import cut_into_episodes
from koetc_learn.io.logs.long_format import labels_in
from koetc_learn.io.logs.recording import Choice, Recording, recording_of, split_stamp, without_spikes
from koetc_learn.io.logs.resampling import resampled
from koetc_learn.io.logs.sources import Source, open_table, sources
from koetc_learn.io.logs.table import Column, FileOptions, Table, find

# Each cuts a name into what comes before the run, the run, and what follows it.
_PATTERNS = (r"(.*?)(\(\d+\)|\{\d+\})(.*)", r"()(.*[./])([^./]+)")

SAME_RATE = 1.05
# A column is suspect if its spread changes by this factor more than another's does (degrees are 57 radians, and a
# percentage 100 shares), or if its level moves by so many spreads.
OTHER_SCALE, OTHER_LEVEL = 25.0, 25.0
FEWEST_ROWS = 30


def read_log(
    path: Given,
    states: Column | Sequence[Column],
    inputs: Column | Sequence[Column] | None = None,
    *,
    time: Column | Sequence[Column] | None = None,
    episode: Column | None = None,
    rows: Sequence[int | None] | None = None,
    sample_time: float | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int = 0,
    time_unit: str | None = None,
    resample: float | None = None,
    inputs_late: int = 0,
    error_values: Given = None,
    keep_spikes: bool = False,
    angles: Mapping[Column, float] | None = None,
    exogenous: Column | Sequence[Column] | None = None,
) -> Trajectories:
    """Read a log from files, or from a DataFrame.

    Each file starts a new episode. A missing value, an outlier, a broken line or a gap in time also splits the episode,
    with a warning that says where. The formats are listed in docs/guides/reading-logs.md.

    Args:
        path: a file, a folder, a glob pattern, a DataFrame, or a list of those.
        states: the columns of the measured values, by name or by index from 0. Case, surrounding spaces and a unit in
            brackets may be left out of a name.
        inputs: the columns of the inputs. Leave it out for a plant without an input.
        time: a column of numbers or time stamps, which gives the sample time and reveals gaps. With `resample` it may
            be a list, for signals that have time columns of their own. A ROS header's seconds and nanoseconds are given
            as a list too.
        episode: a column whose value changes where a new episode begins.
        rows: `(start, stop)` among each file's data rows, as in a Python slice.
        sample_time: the time between two samples, in seconds. It overrides what the log says.
        delimiter: the column separator of a text file, if it is detected wrongly.
        decimal: the decimal mark of a text file, "." or ",".
        encoding: the encoding of a text file, such as "cp1252".
        sheet: the sheet of a workbook, by name or index.
        time_unit: "ns", "us", "ms", "s", "min", "h", "d", "hh:mm" or "mm:ss", where the header does not say.
        resample: a period in seconds to which all signals are brought. States are interpolated, and inputs are averaged
            over each period.
        inputs_late: 1 if a row holds the input that led to its state, and not the one that was applied from then on.
        error_values: numbers that stand for a missing value, such as -127.
        keep_spikes: whether to keep values that look like a sensor's outliers or error codes.
        angles: `{state: period}` for states that wrap around. By default, those that wrap at 2π, at 360 or at an
            encoder's power of two are detected.
        exogenous: the columns of measured disturbances. They are read like inputs.

    Returns:
        The log, in the units of its files.

    Raises:
        KoetcError: if a file cannot be read, is ambiguous or too large, or lacks a column. The message lists the
            columns that there are.

    Examples:
        >>> import pandas as pd
        >>> import koetc_learn as kl
        >>> table = pd.DataFrame({"t (ms)": [0, 100, 200, 300], "level": [1.0, 1.2, 1.1, 1.3], "valve": [5, 3, 6, 4]})
        >>> data = kl.read_log(table, states=["level"], inputs=["valve"], time="t")
        >>> data.samples, round(data.sample_time, 6)
        (3, 0.1)
    """
    if not (states := _listed(states)):
        raise ArgumentError("states must list at least one column. `koetc inspect data.path=...` shows the columns.")
    choice = Choice(
        states, _listed(inputs) + _listed(exogenous), _listed(time),
        [] if episode is None else [episode], _row_range(rows),
        None if time_unit is None else checks.choice("time_unit", time_unit, TIME_UNITS),
        None if sample_time is None else checks.number("sample_time", sample_time, positive=True),
        [] if error_values is None else checks.array("error_values", error_values).ravel().tolist(), bool(keep_spikes),
        len(_listed(exogenous)),
    )  # fmt: skip
    options, late = (
        FileOptions(delimiter, decimal, encoding, sheet, choice.names),
        checks.whole("inputs_late", inputs_late),
    )
    if resample is not None and late:
        raise ArgumentError("inputs_late counts rows, which resample does away with. Shift the input's stamps.")
    if resample is None and len(choice.time) > 1 and not split_stamp(choice.time):
        raise ArgumentError("Several time columns need resample, the period to bring their signals to.")
    recordings, unused = [], dict[str, DataError]()
    try:
        with sources(path) as found:
            tables = _opened(found, not isinstance(path, (list, tuple)), options, choice, unused, resample is None)
            if resample is not None:
                recordings = resampled(list(tables), choice, checks.number("resample", resample, positive=True))
            else:
                recordings = [recording for table in tables for recording in _mended(table, choice, late)]
    except DataError as error:
        if unused and "column" in str(error):
            raise DataError(f"{error} One file could not be read: {next(iter(unused.values()))}") from None
        raise
    if unused and (resample is None or len(recordings) > 1):  # among files that are whole runs, one may be missed
        recordings[0].notes.append(
            f"Beside it, {places(range(len(unused)), list(unused).__getitem__)} could not be used."
        )
    data = _joined(recordings, choice.sample_time if resample is None else None, angles)
    warn(data.notes)
    return data


def _opened(
    found: list[Source], lenient: bool, options: FileOptions, choice: Choice, unused: dict[str, DataError], whole: bool
) -> Iterator[Table]:
    """A folder may hold other files too. Those that are no logs, or have none of the columns, go into `unused`."""
    count = 0
    for source in found:
        try:
            tables = runs_of(open_table(source, options), choice.names)
            if whole and not any(_has(column, tables[0]) for column in choice.signals):
                if labels_in(tables[0], [name for name in choice.signals if isinstance(name, str)]):
                    raise DataError(
                        f"{tables[0].source} has a row for each time, name and value. Give time, its column, and "
                        "resample, the period in seconds to bring the signals to."
                    )
                find(choice.states[0], tables[0])  # which says what it has instead
        except DataError as error:
            if not lenient:
                raise
            unused[getattr(source, "name", "")] = error
            continue
        count += 1
        yield from tables
    if not count:
        first = next(iter(unused.values()))
        unused.clear()
        raise first


def _has(column: Column, table: Table) -> bool:
    return not isinstance(column, str) or bool(table.names_problem or matches(column, table.names))


def _mended(table: Table, choice: Choice, late: int) -> list[Recording]:
    signals = [index for column in choice.signals for index in find(column, table)]
    if (step := common_step(table, signals)) and not choice.time and start_apart(table, signals):
        recordings = resampled([table], choice, step)
        recordings[0].notes.append("Its chosen channels start at different times, and were brought to one time base.")
        return recordings
    recording = recording_of(table, choice)
    if not choice.keep_spikes:
        without_spikes(recording)
    for _ in range(late):
        inputs = recording.inputs[:, : recording.inputs.shape[1] - recording.exogenous]
        inputs[:] = np.roll(inputs, -1, 0)
        inputs[np.r_[recording.new_episode[1:], True]] = np.nan
    return [recording]


def _joined(recordings: list[Recording], sample_time: float | None, angles: Given) -> Trajectories:
    first, xs, us, notes, times = recordings[0], [], [], [], {}
    for index, recording in enumerate(recordings):
        cut = cut_into_episodes(recording)
        xs += [recording.states[start:stop] for start, stop in cut.spans]
        us += [recording.inputs[start:stop] for start, stop in cut.spans]
        notes += [f"{recording.source}: {note}" for note in recording.notes + cut.notes]
        notes += disagreements(first, recording) if index else []
        if cut.sample_time:
            times[recording.source + f" {index + 1}" * (recording.source in times)] = cut.sample_time
    if not xs:
        raise DataError(
            "Too few samples: no two consecutive rows hold all the chosen columns. Check rows and the columns. "
            + " ".join(notes[:2])
        )
    names, found = first.names[: first.states.shape[1]], common_sample_time(times)
    if angles is None:
        periods = (
            max(wrapping_period(one.states[:, k], one.new_episode) for one in recordings) for k in range(len(names))
        )
        angles = {index: period for index, period in enumerate(periods) if period}
        notes += [
            f"{names[index]!r} wraps around at {period:.6g}, so it is taken as an angle: the model and the controller "
            "see it within half a turn of the operating point. If it is none, give angles={}."
            for index, period in angles.items()
        ]
    elif isinstance(angles, Mapping):
        angles = {[*matches(key, names), key][0] if isinstance(key, str) else key: angles[key] for key in angles}
    n, m = len(names), first.inputs.shape[1] - first.exogenous
    data = Trajectories(
        xs,
        [u[:, :m] for u in us] if m else None,
        exogenous=[u[:, m:] for u in us] if first.exogenous else None,
        state_names=names,
        input_names=first.names[n : n + m],
        exogenous_names=first.names[n + m :],
        sample_time=sample_time or found,
        angles=angles,
    )
    data.notes, data.examined = notes + input_damage(data.driven(), not first.stamped_changes), True
    return data


def _listed(chosen: Given) -> list[Column]:
    return [] if chosen is None else [chosen] if isinstance(chosen, str) or not np.iterable(chosen) else list(chosen)


def _row_range(rows: Given) -> slice:
    if isinstance(rows, (slice, range)) and rows.step in (None, 1):
        rows = rows.start, rows.stop
    if rows is None:
        return slice(None)
    if (
        not isinstance(rows, Sequence)
        or len(rows) != 2
        or not all(end is None or isinstance(end, (int, np.integer)) for end in rows)
    ):
        raise ArgumentError(f"rows must be (start, stop), with None for an open end; got {rows!r}.")
    return slice(*rows)


def runs_of(table: Table, wanted: Sequence[str]) -> list[Table]:
    """The table itself, unless the wanted names are found once in each of its runs."""
    if not wanted or _holds(table.names, wanted):
        return [table]
    for pattern in _PATTERNS:
        runs: dict[str, dict[int, str]] = {}
        for index, name in enumerate(table.names):
            cut = re.fullmatch(pattern, name)
            runs.setdefault(cut[2] if cut else "", {})[index] = cut[1] + cut[3] if cut else name
        shared = runs.pop("", {})
        whole = {run: own | shared for run, own in runs.items() if _holds([*own.values(), *shared.values()], wanted)}
        if whole:
            return [_part(table, run, names) for run, names in whole.items()]
    return [table]


def _holds(names: list[str], wanted: Sequence[str]) -> bool:
    found = [{re.sub(r"\[\d+\]$", "", names[index]) for index in matches(name, names)} for name in wanted]
    return all(len(one) == 1 for one in found)


def _part(table: Table, run: str, names: dict[int, str]) -> Table:
    indices = list(names)
    return replace(
        table,
        source=f"{table.source}, run {run.strip('./(){}')}",
        names=list(names.values()),
        read=lambda chosen: table.read([indices[index] for index in chosen]),
        segments=lambda column: table.segments(indices[column]),
        index=lambda column: table.index(indices[column]),
        units={k: table.units[index] for k, index in enumerate(indices) if index in table.units},
    )


def common_sample_time(times: dict[str, float]) -> float | None:
    if not times:
        return None
    fastest, slowest = min(times, key=times.__getitem__), max(times, key=times.__getitem__)
    if times[slowest] > SAME_RATE * times[fastest]:
        raise DataError(
            f"The files have different sample times: {times[fastest]:g} s in {fastest}, and {times[slowest]:g} s in "
            f"{slowest}. Give resample={times[slowest]:g}, or read them apart."
        )
    return float(np.median(list(times.values())))


def disagreements(first: Recording, other: Recording) -> list[str]:
    """Refuses what the headers contradict, and returns warnings about the numbers."""
    both = f"{first.source} and {other.source}"
    ours, theirs = ([normalised(name) for name in one.names] for one in (first, other))
    if len(ours) != len(theirs) or any(
        a != b and (a in theirs or b in ours) for a, b in zip(ours, theirs, strict=True)
    ):
        raise DataError(f"{both} differ in their columns: {first.names} and {other.names}. Choose them by name.")
    for name, a, b in zip(first.names, first.units, other.units, strict=True):
        if a and b and a.replace(" ", "") != b.replace(" ", ""):
            raise DataError(f"{both} give {name!r} in different units, {a} and {b}. Convert one, or read them apart.")
    warnings = []
    if renamed := [
        f"{a!r} and {b!r}" for a, b in zip(ours, theirs, strict=True) if a != b and a not in b and b not in a
    ]:
        warnings.append(f"{both} name the same column {renamed[0]}. Check that it is the same signal.")
    if min(len(first.states), len(other.states)) < FEWEST_ROWS:
        return warnings
    (level, spread), (other_level, other_spread) = _sizes(first), _sizes(other)
    varies = (spread > 0) & (other_spread > 0)
    change = np.log(np.where(varies, other_spread, 1) / np.where(varies, spread, 1))
    least = change[varies][np.abs(change[varies]).argmin()] if varies.any() else 0
    odd = np.abs(change - least) > np.log(OTHER_SCALE)
    odd |= np.abs(other_level - level) > OTHER_LEVEL * np.maximum(spread, other_spread)
    return warnings + [
        f"{first.names[k]!r} is about {level[k]:.3g} ± {spread[k]:.2g} in {first.source}, and {other_level[k]:.3g} ± "
        f"{other_spread[k]:.2g} in {other.source}. Check that the files agree in units and in the order of columns."
        for k in np.flatnonzero(odd & varies)
    ]


def _sizes(recording: Recording) -> tuple[np.ndarray, np.ndarray]:
    known = [column[np.isfinite(column)] for _, column in recording.columns()]
    known = [column if len(column) else np.zeros(1) for column in known]
    return np.array([column.mean() for column in known]), np.array([column.std() for column in known])
