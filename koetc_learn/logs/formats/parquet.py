"""Parquet, by pyarrow."""

from pathlib import Path

import pandas as pd

from koetc_learn._support import checks
from koetc_learn.logs.table import Table, check_size, reading


def open_parquet(path: Path) -> Table:
    parquet = checks.optional_module("pyarrow.parquet", "parquet")
    with reading(path, "a Parquet file"), path.open("rb") as opened:
        file = parquet.ParquetFile(opened)
        schema, about = file.schema_arrow, file.metadata
    nested = [entry.name for entry in schema if entry.type.num_fields]
    names = [name for name in schema.names if name not in nested]

    def read(chosen: list[int]) -> list[pd.Series]:
        unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        check_size(path, max(unpacked, 8 * about.num_rows * len(chosen)), about.num_rows)
        with reading(path, "a Parquet file"), path.open("rb") as opened:
            found = parquet.ParquetFile(opened).read(sorted({names[index] for index in chosen}))
            return [found[names[index]].to_pandas() for index in chosen]

    # pandas stores an index here only if it is not a plain count, as after a filter.
    index = pd.Index(read([names.index(name)])[0]) if (name := "__index_level_0__") in names else None
    return Table(path.name, names, read, unread=[f"{name!r} is nested" for name in nested], index=index)
