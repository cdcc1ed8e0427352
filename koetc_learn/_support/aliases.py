"""Names for the types that all packages pass around."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.int64]
PathLike = str | os.PathLike[str]

# A type checker cannot follow these through a union, so they only tell the reader what is meant.
Values: TypeAlias = Any  # a NumPy array or a torch tensor, in code that keeps to the operators of both
Given: TypeAlias = Any  # an argument as the user gave it, before its checks
Foreign: TypeAlias = Any  # an object of a library that is optional, or has no types
Json: TypeAlias = Any  # what a file, a config or a record holds

Named = dict[str, Json]  # values by name: a record, a config, or keyword arguments
Map = Callable[[Values], Values]
Transition = Callable[[Values, Values], Values]  # from states and inputs to the next states
