"""pandas' DataFrames."""

import numpy as np
import pandas as pd

from koetc_learn.logs.table import Table


def from_frame(frame: pd.DataFrame) -> Table:
    """A named index, such as a time stamp, follows the columns."""
    columns = [frame.iloc[:, index] for index in range(frame.shape[1])]
    columns += [frame.index.get_level_values(name).to_series() for name in frame.index.names if name is not None]
    return Table(
        "The DataFrame",
        [str(column.name) for column in columns],
        lambda chosen: [columns[index].reset_index(drop=True) for index in chosen],
        index=frame.index,
        numbered={int(label): k for k, label in enumerate(frame.columns) if isinstance(label, (int, np.integer))},
    )
