"""`koetc reproduce`."""

from pathlib import Path
from typing import Any

from koetc_learn.paper.reproduction import reproduce


def run(settings: dict[str, Any], out: Path) -> str:
    rows = reproduce(out)
    lines = [f"{row.quantity}\n    paper: {row.paper}\n    ours:  {row.ours}\n    {row.verdict}" for row in rows]
    return "\n".join([*lines, "", f"Files in {out}: results.md, results.csv and the figures"])
