"""A computation without branches, on flat vectors of fixed sizes."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from koetc_learn._support.checks import Array
from koetc_learn.export.c.operations import Operation

Indices = NDArray[np.int64]


class Operand(NamedTuple):
    node: "Node"
    at: Indices  # for each element of the result: the element that it reads, or the first of its row


@dataclass(eq=False)
class Node:
    """An argument, a constant (`values`), an `operation`, or else its operands one after the other."""

    size: int
    operands: list[Operand] = field(default_factory=list)
    operation: Operation | None = None
    row: int = 0  # the length of the rows that a reduction reads
    values: Array | None = None
    name: str = ""
    origin: str = ""  # the Python function that it came from
    is_condition: bool = False


@dataclass
class Program:
    arguments: dict[str, Node]
    results: dict[str, Node]

    def needed_for(self, names: Iterable[str]) -> list[Node]:
        """Each node comes after its operands."""
        done: dict[Node, None] = {}
        waiting = [self.results[name] for name in names][::-1]
        while waiting:
            if missing := [node for node, _ in waiting[-1].operands if node not in done]:
                waiting += missing[::-1]
            else:
                done[waiting.pop()] = None
        return list(done)

    def run(self, dtype: Any, **arguments: Array) -> dict[str, Array]:
        """Batches (N, size) in, all results out, with every operation rounded to `dtype` as it is in C."""
        count, found = len(next(iter(arguments.values()))), dict[Node, Any]()
        with np.errstate(all="ignore"):
            for node in self.needed_for(self.results):
                along = np.arange(node.row)
                operands = [found[one][:, at[:, None] + along if node.row else at] for one, at in node.operands]
                if node.values is not None:
                    values = node.values.reshape(1, -1)
                elif node.operation is not None:
                    values = node.operation.evaluate(*operands)
                else:
                    values = np.hstack(operands) if operands else arguments[node.name]
                found[node] = np.broadcast_to(values.astype(dtype), (count, node.size))
        return {name: found[node].astype(np.float64) for name, node in self.results.items()}
