"""`koetc reproduce`: all three examples, and the table of paper against ours."""

from pathlib import Path

from koetc_learn._support.aliases import Named
from koetc_learn._support.display import as_csv, as_markdown
from koetc_learn.errors import without_warnings
from koetc_learn.io.files import write_text
from koetc_learn.paper import example_1, example_2, example_3
from koetc_learn.paper.experiments import Row


def run(settings: Named, out: Path) -> str:
    rows = reproduce(out)
    lines = [f"{row.quantity}\n    paper: {row.paper}\n    ours:  {row.ours}\n    {row.verdict}" for row in rows]
    return "\n".join([*lines, "", f"Files in {out}: results.md, results.csv and the figures"])


def reproduce(out: Path) -> list[Row]:
    # The paper's logs are short single runs, and the table reports what goes wrong with them.
    with without_warnings():
        rows = [row for example in (example_1, example_2, example_3) for row in example.run(out)]
    write_text(out / "results.csv", as_csv([Row._fields, *rows]))
    write_text(
        out / "results.md",
        as_markdown([["Quantity", "Paper", "Ours", "Status"], *([*row[:3], row.verdict] for row in rows)]),
    )
    return rows
