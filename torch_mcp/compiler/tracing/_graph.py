"""The tracer: it records the ATen operations that a function applies to its inputs."""

import functools
import itertools
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from ...compat._pytorch import OpOverload, TorchDispatchMode, overload_name, writes_in_place
from ._constants import Constants
from ._jumps import LOOKUPS, name_jump, users_line
from ._promotion import SHAPE_ONLY, as_sequence, leaves_in, map_leaves

aten = torch.ops.aten
T = TypeVar("T")
Dim = int | Sequence[int] | None  # what a reduction takes
Invocation = functools.partial[Tensor]  # a node's operation, with values in place of its `Ref`s

SPECTRA = {"_linalg_eigh": 0, "_linalg_svd": 1}  # with the position of the values in the results


class ValueDependence(ValueError):
    """The function's operations depend on its inputs' values, so no one trace describes it."""


class Untraceable(Exception):
    """The function has no graph or no tape. The message says why, for `layer.explain`."""

    operation = ""  # the name of the one that is to blame, if one is


@dataclass(frozen=True)
class Ref:
    """A value that depends on the inputs."""

    index: int
    shape: torch.Size
    dtype: torch.dtype


@dataclass(eq=False)
class Node:
    """An operation and its arguments, which no one changes.

    Attributes:
        line: the user's, if the recorder was asked to note it.
        operands, results: the `Ref`s among the arguments, and among the outputs.
    """

    op: Callable[..., Any]  # one of ATen's, or a function of ours that has a rule under its name
    args: tuple[Any, ...]
    kwargs: dict[str, object]
    outputs: list[Ref | None]
    line: str = ""

    def __post_init__(self) -> None:
        self.name: str = getattr(self.op, "overloadpacket", self.op).__name__
        self.operands = leaves_in((self.args, self.kwargs), Ref)
        self.results = [ref for ref in self.outputs if ref]

    def mapped(self, function: Callable[[object], object]) -> "Node":
        """With the function applied to each leaf of the arguments."""
        args, kwargs = map_leaves(function, (self.args, self.kwargs))
        return Node(self.op, args, kwargs, self.outputs)

    def reads(self, indices: Container[int]) -> bool:
        return any(ref.index in indices for ref in self.operands)

    def makes(self, indices: Container[int]) -> bool:
        return any(ref.index in indices for ref in self.results)

    @property
    def result(self) -> Ref:
        """Of an operation that has one."""
        assert self.outputs[0] is not None
        return self.outputs[0]

    @functools.cached_property
    def involves_complex(self) -> bool:
        items: list[Ref | Tensor] = leaves_in((self.args, self.outputs), (Ref, Tensor))
        return any(x.dtype.is_complex for x in items)

    @property
    def size(self) -> int:
        return sum(ref.shape.numel() for ref in self.results)


@dataclass
class Graph:
    """Operations in order. Their arguments are `Ref`s, constant tensors and plain values."""

    inputs: list[Ref]
    nodes: list[Node]
    outputs: list[Ref | Tensor]
    _constants: Constants = field(default_factory=Constants, init=False, repr=False, compare=False)

    def run(
        self,
        inputs: Sequence[T | None],
        apply: Callable[[Node, Invocation], object],
        constant: Callable[[object], object] | None = None,
    ) -> list[T]:
        """`apply` gives a node's results, and `constant` replaces each leaf that is no `Ref`."""
        values: dict[int, object] = {
            ref.index: value for ref, value in zip(self.inputs, inputs, strict=True)
        }

        def read(item: object) -> object:
            if isinstance(item, Ref):
                return values[item.index]
            return constant(item) if constant else item

        for node in self.nodes:
            args, kwargs = map_leaves(read, node.args), map_leaves(read, node.kwargs)
            result = apply(node, functools.partial(node.op, *args, **kwargs))
            for ref, value in zip(node.outputs, as_sequence(result), strict=False):
                if ref is not None and value is not None:
                    values[ref.index] = value
        return map_leaves(read, self.outputs)

    def rewritten(self, apply: Callable[[Node, Invocation], object]) -> "Graph":
        """The record of `run`, with its gradient still to be taken."""
        return record(lambda *inputs: self.run(inputs, apply), self.inputs, keeps_detach=True)

    def replay(self, inputs: Sequence[Tensor | None], device: torch.device) -> list[Tensor]:
        """Run the operations on tensors. Unlike the user's function, this is safe under `vmap`."""

        def place(item: object) -> object:
            if isinstance(item, torch.device):
                return device
            return self._constants.on(device, item) if isinstance(item, Tensor) else item

        return self.run(inputs, lambda _, call: call(), place)

    def first_arguments(self, inputs: Sequence[Tensor], names: Container[str]) -> dict[int, Tensor]:
        """Of the operations with these names, by the node's id."""
        found = {}

        def note(node: Node, call: Invocation) -> object:
            found.update({id(node): call.args[0]} if node.name in names else {})
            return tolerant(node.name, call)()

        self.run(inputs, note)
        return found

    def varying(self) -> set[int]:
        """The values that are computed from the first input, by index."""
        varying = {self.inputs[0].index}
        for node in self.nodes:
            if node.reads(varying):
                varying.update(ref.index for ref in node.results)
        return varying

    def varying_nodes(self) -> list[Node]:
        varying = self.varying()
        return [node for node in self.nodes if node.makes(varying)]

    def varying_size(self) -> int:
        return sum(node.size for node in self.varying_nodes())

    def is_like(self, other: "Graph") -> bool:
        """Whether the two have the same operations and constants."""
        return self._described() == other._described()

    def _described(self) -> str:
        numbers: dict[int, int] = {}

        def plain(item: object) -> object:
            if isinstance(item, Ref):  # numbered by first use, so that dead code does not count
                return numbers.setdefault(item.index, len(numbers)), item.shape, item.dtype
            if not isinstance(item, Tensor):
                return item
            values = item.detach().resolve_conj().resolve_neg().numpy().tobytes()
            return item.shape, item.dtype, hash(values)

        nodes = [(node.op, node.args, node.kwargs, node.outputs) for node in self.nodes]
        return repr(map_leaves(plain, [self.inputs, nodes, self.outputs]))

    def inputs_read(self) -> list[bool]:
        used = itertools.chain(leaves_in(self.outputs, Ref), *(n.operands for n in self.nodes))
        indices = {ref.index for ref in used}
        return [ref.index in indices for ref in self.inputs]

    def merged(self) -> "Graph":
        """The graph with each repeated operation done once."""
        seen: dict[str, Node] = {}
        twins: dict[int, Ref | None] = {}

        def renamed(item: object) -> object:
            return twins.get(item.index, item) if isinstance(item, Ref) else item

        def plain(item: object) -> object:
            if not isinstance(item, Tensor):
                return item
            return item.shape, item.dtype, item.tolist() if item.numel() <= 64 else id(item)

        for node in (node.mapped(renamed) for node in self.nodes):
            first = seen.setdefault(
                repr((node.op, map_leaves(plain, (node.args, node.kwargs)))), node
            )
            pairs = zip(node.outputs, first.outputs, strict=True)
            twins |= {ref.index: twin for ref, twin in pairs if ref}
        return Graph(self.inputs, list(seen.values()), map_leaves(renamed, self.outputs))

    def only(self, outputs: slice) -> "Graph":
        """The part of the graph that computes some of the outputs."""
        needed = {ref.index for ref in leaves_in(self.outputs[outputs], Ref)}
        nodes = []
        for node in reversed(self.nodes):
            if node.makes(needed):
                nodes.append(node)
                needed.update(ref.index for ref in node.operands)
        return Graph(self.inputs, nodes[::-1], self.outputs[outputs])


def axes(shape: Sequence[int], dim: Dim) -> list[int]:
    """The dimensions that a reduction's `dim` names. None and [] mean all."""
    dims = [dim] if isinstance(dim, int) else dim or range(len(shape))
    return sorted(d % len(shape) for d in dims) if shape else []


def tolerant(name: str, call: Invocation) -> Invocation:
    """At an example point a matrix may be NaN, which makes PyTorch raise for its spectrum."""
    if name not in SPECTRA:
        return call
    matrix, *rest = call.args
    return functools.partial(call.func, matrix.nan_to_num(0, 0, 0), *rest, **call.keywords)


# The solution's derivative is that of F's values, which these leave as they are.
_IDENTITIES = {"detach", "alias", "lift_fresh"}
_READS_VALUES = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "allclose", "_unique2"}


class Recorder(TorchDispatchMode):
    """Records operations on `inputs`, and folds the rest into constants.

    A tensor from outside becomes a further input if `is_live` says so. `keeps_detach` is for a
    graph whose gradient is still to be taken.
    """

    def __init__(
        self,
        inputs: Sequence[Tensor],
        is_live: Callable[[Tensor], bool] = lambda _: False,
        keeps_detach: bool = False,
        notes_lines: bool = False,
    ) -> None:
        super().__init__()
        self.is_live, self._notes_lines = is_live, notes_lines
        self._identities = _IDENTITIES - {"detach"} if keeps_detach else _IDENTITIES
        self.nodes: list[Node] = []
        self.live: list[Tensor] = []
        self.folded: list[tuple[Tensor, Tensor]] = []  # each with its values when first met
        self.met_numpy = False  # through `torch.from_numpy`
        self._jumps: dict[int, tuple[str, list[Ref]]] = {}  # by result, with what decides each
        self.origins: dict[str, str] = {}  # the user's line that first has each operation
        self._known: dict[int, Ref | Tensor] = {}
        self._alive: list[Tensor] = []  # an id is unique only while its tensor lives
        self.inputs = [self._track(tensor) for tensor in inputs]

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # nothing compiles the tracing thread, and importing dynamo takes seconds

    def graph(self, outputs: Sequence[Tensor]) -> Graph:
        results = map_leaves(self._look_up, list(outputs))
        return Graph(self.inputs, self.nodes, results).only(slice(None))

    def jumps(self, graph: Graph) -> list[str]:
        """The operations of one of its graphs that may jump as the first input moves."""
        varying = graph.varying()
        found = (jump for index, jump in self._jumps.items() if index in varying)
        return [text for text, causes in found if any(ref.index in varying for ref in causes)]

    def __torch_dispatch__(
        self,
        op: OpOverload,
        types: Sequence[type],
        args: tuple[Any, ...] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        name, kwargs = op.overloadpacket.__name__, kwargs or {}
        if name == "_linalg_check_errors":  # the example values mean nothing
            return None
        if name == "lift_fresh":
            self._fold(args[0])
            if not args[0].untyped_storage().resizable():  # it shares an array's memory
                self.met_numpy = True
                self.folded.append((args[0], args[0].clone()))
        traced = Node(op, map_leaves(self._look_up, args), map_leaves(self._look_up, kwargs), [])
        varies = bool(traced.operands) and name not in SHAPE_ONLY
        _refuse_value_dependence(op, traced, varies)
        call = functools.partial(op, *args, **kwargs)
        if varies and writes_in_place(op):
            # Functionalization lets through only writes to an operation's own temporaries.
            pure = getattr(getattr(aten, name.removesuffix("_"), None), overload_name(op), op)
            before = map_leaves(lambda t: args[0].clone() if t is args[0] else t, traced.args)
            result = call()
            self._record(pure, before, traced.kwargs, result)
            return result
        result = tolerant(name, call)() if varies else call()
        if not varies:
            for tensor in leaves_in(result, Tensor):
                self._fold(tensor.zero_() if "empty" in name else tensor)
        elif name in ("as_strided", "as_strided_scatter"):
            self._record_strided(traced, args[0], result)
        elif name in self._identities:
            self._alive.append(result)
            self._known[id(result)] = traced.args[0]
        else:
            self._record(op, traced.args, traced.kwargs, result)
        return result

    def _record(
        self, op: OpOverload, args: tuple[object, ...], kwargs: dict[str, object], result: Tensor
    ) -> None:
        # `view` needs particular strides, and `copy` has no derivative: record plainer twins.
        if op is aten.view.default or op.__name__ == "_unsafe_view.default":
            op = aten.reshape.default
        elif op is aten.sgn.default and not result.is_complex():  # its derivative imports dynamo
            op = aten.sign.default
        elif op is aten._to_copy.default and result.dtype == getattr(args[0], "dtype", None):
            kwargs = {}  # a move names its dtype, and a replay has float64 in place of any weights
        elif op is aten.copy.default:
            spread = self._track(result)
            self.nodes.append(Node(aten.expand.default, (args[1], spread.shape), {}, [spread]))
            op, args, kwargs = aten._to_copy.default, (spread,), {"dtype": result.dtype}
        outputs: list[Ref | None] = [
            self._track(t) if isinstance(t, Tensor) else None for t in as_sequence(result)
        ]
        self.nodes.append(
            Node(op, args, kwargs, outputs, users_line() if self._notes_lines else "")
        )
        if (name := self.nodes[-1].name) not in self.origins:
            self.origins[name] = users_line()
        operands = leaves_in(args, Ref)
        deciding = torch.int64 if name in LOOKUPS else torch.bool
        conditions = [ref for ref in operands if ref.dtype == deciding]
        results = [ref for ref in outputs if ref and ref.dtype != torch.bool]
        if results and (text := name_jump(name, kwargs, bool(conditions))):
            self._jumps |= {ref.index: (text, conditions or operands) for ref in results}

    def _record_strided(self, node: Node, base: Tensor, result: Tensor) -> None:
        """The gradient of a write to a view addresses memory. Record the elements that it means."""
        name, traced = node.name, node.args
        size, stride, *offset = traced[1 if name == "as_strided" else 2 :]
        memory = torch.full((base.untyped_storage().nbytes() // base.element_size(),), -1)
        memory.as_strided(base.shape, base.stride(), base.storage_offset()).copy_(
            torch.arange(base.numel()).view(base.shape)
        )
        elements = memory.as_strided(size, stride, *(offset or [base.storage_offset()])).clone()
        if (elements < 0).any():
            raise NotImplementedError(f"{name} reads outside of its tensor")
        index = list(torch.unravel_index(elements, base.shape))
        if name == "as_strided":
            self._record(aten.index.Tensor, (traced[0], index), {}, result)
        else:
            self._record(aten.index_put.default, (traced[0], index, traced[1]), {}, result)

    def _track(self, tensor: Tensor) -> Ref:
        self._alive.append(tensor)
        ref = self._known[id(tensor)] = Ref(len(self._alive), tensor.shape, tensor.dtype)
        return ref

    def _fold(self, tensor: Tensor) -> None:
        self._known[id(tensor)] = tensor

    def _look_up(self, item: object) -> object:
        if not isinstance(item, Tensor):
            return item
        if id(item) not in self._known:
            if self.is_live(item):
                self.live.append(item)
                self.inputs.append(self._track(item))
            else:
                self.folded.append((item, item.clone()))
                self._fold(item)
        return self._known[id(item)]


def record(
    function: Callable[..., Sequence[Tensor]], inputs: Sequence[Ref], keeps_detach: bool = False
) -> Graph:
    """The graph of a function that replays other graphs, and so captures only constants."""
    examples = [torch.zeros(ref.shape, dtype=torch.float64) for ref in inputs]
    with torch.no_grad(), Recorder(examples, keeps_detach=keeps_detach) as recorder:
        return recorder.graph(torch.func.functionalize(function)(*examples))


def _refuse_value_dependence(op: OpOverload, node: Node, varies: bool) -> None:
    name = node.name
    if torch.Tag.nondeterministic_seeded in op.tags and "attention" not in name:
        raise ValueDependence(
            f"The problem draws random numbers ({name}), so it has no one solution. "
            "Pass the noise in as a parameter, and put modules with dropout in eval() mode."
        )
    masked = name == "index" and any(
        ref.dtype == torch.bool for ref in leaves_in(node.args[1], Ref)
    )
    if varies and (name in _READS_VALUES or masked):
        raise ValueDependence(
            "The problem reads a tensor's value in Python (an `if`, .item(), float(), NumPy, "
            "torch.tensor([...]) or a boolean mask), which would fix one branch for every "
            "instance. Use torch.where, torch.clamp or torch.stack instead."
        )
