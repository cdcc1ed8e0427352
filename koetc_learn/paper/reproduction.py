"""All three examples, and the table of paper against ours."""

import warnings
from pathlib import Path

from koetc_learn._support.display import as_csv, as_markdown
from koetc_learn.errors import KoetcWarning
from koetc_learn.io.files import write_text
from koetc_learn.paper import example_1, example_2, example_3
from koetc_learn.paper.experiments import Row


def reproduce(out: Path) -> list[Row]:
    # The paper's logs are short single runs, and the table reports what goes wrong with them.
    with warnings.catch_warnings(action="ignore", category=KoetcWarning):
        rows = [row for example in (example_1, example_2, example_3) for row in example.run(out)]
    write_text(out / "results.csv", as_csv([Row._fields, *rows]))
    write_text(
        out / "results.md",
        as_markdown([["Quantity", "Paper", "Ours", "Status"], *([*row[:3], row.verdict] for row in rows)]),
    )
    return rows
