"""Recording what a function does to its tensors, below torch's Python layer. What depends on none is a constant.

Unlike a generator that starts from ONNX, this needs no further tools, and keeps the names of matrices in the code.
"""

import inspect
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from koetc_learn._support.aliases import Array, Indices, Named
from koetc_learn.deploy.c.program import ELEMENTWISE, REDUCTIONS, Node, Operand, Program
from koetc_learn.deploy.c.rewrites import REWRITES
from koetc_learn.errors import ArgumentError

_MOVES = {
    "cat", "stack", "clone", "copy", "index", "index_select", "index_put", "gather", "flip", "rev", "roll", "repeat",
    "slice_scatter", "select_scatter",
}  # fmt: skip
_MOVED = ("self", "a", "tensors", "src", "values")  # those of their arguments that are not indices
_CASTS = ("_to_copy", "convert_element_type")
_NOT_AN_ORIGIN = ("torch", __package__, "koetc_learn._support.arrays")


def traced(function: Callable[..., Mapping[str, Tensor]], example: dict[str, Tensor], names: Named) -> Program:
    """`names` are those of tensors that the function may use as constants."""
    tracer = _Tracer({_memory(tensor): name for name, tensor in names.items() if isinstance(tensor, Tensor)})
    example = {name: tensor.clone() for name, tensor in example.items()}
    arguments = {name: Node(x.numel(), name=name, is_condition=x.dtype == torch.bool) for name, x in example.items()}
    for name, tensor in example.items():
        tracer.write(tensor, tracer.elements.numbered(arguments[name], tuple(tensor.shape)))
    with torch.no_grad(), tracer:
        results = function(**example)
    tracer.elements.origin = ""
    return Program(arguments, {name: tracer.elements.named(tracer.read(x), name) for name, x in results.items()})


class _Tracer(TorchDispatchMode):
    """Keeps an element number for each place of a tensor's storage, so that views and writes in place need no rule."""

    def __init__(self, names: dict[Any, str]) -> None:
        super().__init__()
        self.elements, self._names = Elements(), names
        self._numbers: dict[Any, Tensor] = {}
        self._calls: list[str] = []  # the operation that the user called, and those that it was rewritten to

    def read(self, value: Any) -> Indices:
        if self._varies(value):
            return self._numbers_of(value).numpy().copy()
        name = self._names.get(_memory(value), "") if isinstance(value, Tensor) else ""
        return self.elements.constant(torch.as_tensor(value, dtype=torch.float64).detach().numpy().copy(), name)

    def write(self, tensor: Tensor, numbers: Indices) -> None:
        if not self._varies(tensor):
            whole = tensor.as_strided([_memory(tensor).nbytes() // tensor.element_size()], [1], 0)
            self._numbers[_memory(tensor)] = torch.from_numpy(self.read(whole))
        self._numbers_of(tensor).copy_(torch.tensor(numbers).reshape(tensor.shape))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        by_shape = name.startswith("new_") or (name.endswith("_like") and not name.startswith("rand"))
        if by_shape or torch.Tag.inplace_view in func.tags or not any(map(self._varies, tree_leaves((args, kwargs)))):
            return func(*args, **kwargs)
        self.elements.origin = _origin()
        self._calls.append(name)
        try:
            if name.endswith("_") and hasattr(torch.ops.aten, name[:-1]):
                with self:
                    result = getattr(torch.ops.aten, name[:-1])(*args, **kwargs)
                self.write(args[0], self.read(result))
                return args[0].copy_(result)
            return self._recorded(func, name, args, kwargs)
        finally:
            self._calls.pop()

    def _recorded(self, func: Any, name: str, args: Any, kwargs: Named) -> Any:
        if func._schema.is_mutable:
            raise self._refusal()
        with self:
            if (composed := func.decompose(*args, **kwargs)) is not NotImplemented:
                return composed
            if name in REWRITES and (rewritten := REWRITES[name](*args, **kwargs)) is not None:
                return rewritten
        result = func(*args, **kwargs)
        if all(isinstance(x, Tensor) and (self._varies(x) or not x.numel()) for x in tree_leaves(result)):
            return result  # a view
        given = dict(zip((one.name for one in func._schema.arguments), args, strict=False)) | kwargs
        numbers = self._numbers_from(func, name, given, result)
        if numbers is not None and not result.is_complex():
            self.write(result, numbers)
            return result
        if func not in decomposition_table or self._calls.count(name) > 1 or func.namespace != "aten":
            raise self._refusal()
        with self:
            return decomposition_table[func](*args, **kwargs)

    def _numbers_from(self, func: Any, name: str, given: Named, result: Any) -> Indices | None:
        elements, values = self.elements, list(given.values())
        if name in _MOVES:
            moved = {key: value for key, value in given.items() if key in _MOVED}
            indices = [value for key, value in given.items() if key not in moved]
            if given.get("accumulate") or any(map(self._varies, tree_leaves(indices))):
                raise self._refusal()
            return func(**given | tree_map_only(Tensor, lambda x: torch.from_numpy(self.read(x)), moved)).numpy()
        if name in REDUCTIONS:
            numbers, axes = self.read(values[0]), given.get("dim", given.get("dims"))
            axes = np.atleast_1d(axes).tolist() if axes or axes == 0 else range(numbers.ndim)
            rows = np.moveaxis(numbers, axes, range(-len(axes), 0)) if numbers.ndim else numbers
            return elements.reduced(name, rows.reshape(result.numel(), -1))
        if name in _CASTS:
            numbers = self.read(values[0])
            if values[0].is_floating_point() and not result.is_floating_point() and result.dtype != torch.bool:
                return elements.elementwise("trunc", numbers)
            is_condition = values[0].dtype == torch.bool
        elif name in ELEMENTWISE:
            numbers = elements.elementwise(name, *map(self.read, values[: ELEMENTWISE[name].operands]))
            is_condition = ELEMENTWISE[name].is_condition
        else:
            return None
        stays = is_condition or result.dtype != torch.bool
        return numbers if stays else elements.elementwise("ne", numbers, self.read(0.0))

    def _varies(self, value: Any) -> bool:
        return isinstance(value, Tensor) and value.numel() > 0 and _memory(value) in self._numbers

    def _numbers_of(self, tensor: Tensor) -> Tensor:
        return self._numbers[_memory(tensor)].as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def _refusal(self) -> ArgumentError:
        called = self._calls[0]
        what = "branches on a value" if called in ("_local_scalar_dense", "is_nonzero") else f"uses torch's {called!r}"
        return ArgumentError(
            f"{self.elements.origin} {what}, which cannot be exported to C. Write it with arithmetic, elementary "
            "functions, sums, torch.where and fixed indices; docs/guides/c-export.md lists them."
        )


def _memory(tensor: Tensor) -> Any:
    return tensor.untyped_storage()


def _origin() -> str:
    """The innermost function that is neither torch's nor a mere helper."""
    frame = inspect.currentframe()
    while frame is not None:
        module, name = frame.f_globals.get("__name__", ""), frame.f_code.co_qualname.partition(".<locals>")[0]
        if not any(f"{module}.".startswith(f"{other}.") for other in _NOT_AN_ORIGIN) and name != "join":
            return name
        frame = frame.f_back
    return ""


class Elements:
    """Builds a program from arrays of element numbers.

    Every number that is computed gets a serial number. Slicing, joining or transposing a tensor then only rearranges
    these, and leaves no trace in the program until an operation reads them.
    """

    def __init__(self) -> None:
        self.origin = ""  # of the nodes that are made next
        self._nodes: list[Node] = []
        self._starts = [0]
        self._joined: dict[bytes, Node] = {}
        self._factors: dict[Node, list[Indices]] = {}

    def numbered(self, node: Node, shape: tuple[int, ...]) -> Indices:
        self._nodes.append(node)
        self._starts.append(self._starts[-1] + node.size)
        return np.arange(self._starts[-2], self._starts[-1]).reshape(shape)

    def constant(self, values: Array, name: str = "") -> Indices:
        return self.numbered(Node(values.size, values=values.ravel(), name=name, origin=self.origin), values.shape)

    def elementwise(self, name: str, *given: Indices) -> Indices:
        operation, spread = ELEMENTWISE[name], np.broadcast_arrays(*given)
        operands = [self._operand(one.ravel()) for one in spread]
        if name in ("add", "sub") and (term := operands[1].node.values) is not None and not term.any():
            return spread[0]
        node = Node(spread[0].size, operands, operation, origin=self.origin, is_condition=operation.is_condition)
        if name == "mul":
            self._factors[node] = [one.ravel() for one in spread]
        return self.numbered(node, spread[0].shape)

    def reduced(self, name: str, rows: Indices) -> Indices:
        """(N, length) -> (N,). The sum of a product becomes one operation."""
        (first, *others), given = self._runs(rows.ravel()), [rows]
        if name == "sum" and not others and first.node in self._factors:
            name, given = "dot", [factor[first.at].reshape(rows.shape) for factor in self._factors[first.node]]
        if rows.shape[1] == 1:
            return self.elementwise("mul", *given)[:, 0] if name == "dot" else rows[:, 0]
        node = Node(len(rows), [*map(self._rows, given)], REDUCTIONS[name], rows.shape[1], origin=self.origin)
        return self.numbered(node, (len(rows),))

    def named(self, numbers: Indices, name: str) -> Node:
        """A node of that name which holds just these elements."""
        node, at = self._operand(numbers.ravel())
        if node.name or not node.operands or not np.array_equal(at, np.arange(node.size)):
            node = Node(len(at), [Operand(node, at)], is_condition=node.is_condition)
        node.name = name
        return node

    def _runs(self, numbers: Indices) -> list[Operand]:
        """Cut where the elements pass from one node to another."""
        owners = np.searchsorted(self._starts, numbers, "right") - 1
        edges = [0, *np.flatnonzero(np.diff(owners)) + 1, len(numbers)]
        return [Operand(self._nodes[owners[a]], numbers[a:b] - self._starts[owners[a]]) for a, b in pairwise(edges)]

    def _operand(self, numbers: Indices) -> Operand:
        runs = self._runs(numbers)
        if len(runs) == 1:
            return _laid_out(runs[0])
        distinct, at = _distinct(numbers)
        return Operand(self._side_by_side(distinct), at)

    def _rows(self, rows: Indices) -> Operand:
        """An operand in which each row is contiguous, and stands once."""
        distinct, which = _distinct(rows)
        (node, at), *others = self._runs(distinct.ravel())
        if not others and node.values is not None:
            node = Node(
                distinct.size, values=node.values[at].reshape(distinct.shape), name=node.name, origin=self.origin
            )
        elif not others and not node.is_condition and (np.diff(distinct) == 1).all():
            return Operand(node, at.reshape(distinct.shape)[which, 0])
        else:
            node = self._side_by_side(distinct.ravel())
        return Operand(node, which * rows.shape[1])

    def _side_by_side(self, numbers: Indices) -> Node:
        if (key := numbers.tobytes()) not in self._joined:
            self._joined[key] = Node(len(numbers), [*map(_laid_out, self._runs(numbers))], origin=self.origin)
        return self._joined[key]


def _laid_out(operand: Operand) -> Operand:
    """Of a constant, only what is read is kept, in the order in which it is read."""
    node, at = operand
    if node.values is None:
        return operand
    values = node.values[at]
    values = values[:1] if (values == values[0]).all() else values
    kept = Node(len(values), values=values, name=node.name, origin=node.origin)
    return Operand(kept, np.arange(len(at)) % len(values))


def _distinct(items: Indices) -> tuple[Indices, Indices]:
    """In the order of their first appearance, and which of them each item is."""
    _, first, inverse = np.unique(items, return_index=True, return_inverse=True, axis=0)
    return items[np.sort(first)], np.argsort(np.argsort(first))[inverse.ravel()]
