"""`koetc collect`."""

from pathlib import Path

from koetc_learn._support.aliases import Named
from koetc_learn._support.display import as_csv
from koetc_learn.cli.launch import command_line
from koetc_learn.cli.settings import protocol_of
from koetc_learn.errors import ArgumentError
from koetc_learn.io.files import write_text


def run(settings: Named, out: Path) -> str:
    protocol, path = protocol_of(settings), out if out.suffix == ".csv" else out / "log.csv"
    if protocol.plant is None:
        raise ArgumentError("Name the plant to log, such as plant=air_heater.")
    if path.exists():  # it may be a real rig's
        raise ArgumentError(f"{path} exists already, and a log is never overwritten. Choose another name with out=.")
    log = protocol.log(settings["seed"], **settings["collect"])
    rows: list[list[object]] = [["episode", "time (s)", *log.state_names, *log.driven().input_names]]
    for episode, (states, inputs) in enumerate(log.driven().episodes):
        for step, (x, u) in enumerate(zip(states[:-1].tolist(), inputs.tolist(), strict=True)):
            rows.append([episode, round(step * (log.sample_time or 1), 9), *x, *u])
    write_text(path, as_csv(rows if len(log.states) > 1 else [row[1:] for row in rows]))
    return f"Wrote {len(rows) - 1} rows to {path}\nNext:\n  {command_line('inspect', {'data.path': str(path)})}"
