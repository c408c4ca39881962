"""The tracer: it records the ATen operations that a function applies to its inputs."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...compat._pytorch import TorchDispatchMode, overload_name, writes_in_place
from ._constants import Constants
from ._jumps import LOOKUPS, name_jump, users_line
from ._promotion import SHAPE_ONLY, map_leaves

aten = torch.ops.aten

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


class Node(NamedTuple):
    op: Any  # one of ATen's, or a function of ours that has a rule under its name
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    outputs: list[Ref | None]

    @property
    def name(self) -> str:
        return str(getattr(self.op, "overloadpacket", self.op).__name__)

    @property
    def result(self) -> Ref:
        """Of an operation that has one."""
        assert self.outputs[0] is not None
        return self.outputs[0]

    @property
    def size(self) -> int:
        return sum(ref.shape.numel() for ref in refs_in(self.outputs))


@dataclass
class Graph:
    """Operations in order. Their arguments are `Ref`s, constant tensors and plain values."""

    inputs: list[Ref]
    nodes: list[Node]
    outputs: list[Ref | Tensor]
    _constants: Constants = field(default_factory=Constants, init=False, repr=False, compare=False)

    def run(
        self,
        inputs: Sequence[Any],
        apply: Callable[[Node, tuple[Any, ...], dict[str, Any]], Any],
        constant: Callable[[Any], Any] = lambda item: item,
    ) -> list[Any]:
        values = {ref.index: value for ref, value in zip(self.inputs, inputs, strict=True)}

        def read(item: Any) -> Any:
            return values[item.index] if isinstance(item, Ref) else constant(item)

        for node in self.nodes:
            result = apply(node, map_leaves(read, node.args), map_leaves(read, node.kwargs))
            for ref, value in zip(node.outputs, _listed(result), strict=False):
                if ref is not None and value is not None:
                    values[ref.index] = value
        return [read(output) for output in self.outputs]

    def replay(self, inputs: Sequence[Tensor | None], device: torch.device) -> list[Tensor]:
        """Run the operations on tensors. Unlike the user's function, this is safe under `vmap`."""

        def place(item: Any) -> Any:
            if isinstance(item, torch.device):
                return device
            return self._constants.on(device, item) if isinstance(item, Tensor) else item

        return self.run(inputs, lambda node, args, kwargs: node.op(*args, **kwargs), place)

    def first_arguments(self, inputs: Sequence[Tensor], names: Container[str]) -> dict[int, Tensor]:
        """Of the operations with these names, by the node's id."""
        found = {}

        def note(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            found.update({id(node): args[0]} if node.name in names else {})
            return node.op(*tolerable(node.name, args), **kwargs)

        self.run(inputs, note)
        return found

    def varying(self) -> set[int]:
        """The values that are computed from the first input, by index."""
        varying = {self.inputs[0].index}
        for node in self.nodes:
            if any(ref.index in varying for ref in refs_in((node.args, node.kwargs))):
                varying.update(ref.index for ref in refs_in(node.outputs))
        return varying

    def varying_nodes(self) -> list[Node]:
        varying = self.varying()
        return [n for n in self.nodes if any(ref.index in varying for ref in refs_in(n.outputs))]

    def varying_size(self) -> int:
        return sum(node.size for node in self.varying_nodes())

    def is_like(self, other: "Graph") -> bool:
        """Whether the two have the same operations and constants."""

        def described(graph: Graph) -> str:
            return repr(map_leaves(plain, [graph.inputs, *map(tuple, graph.nodes), graph.outputs]))

        def plain(item: Any) -> Any:
            if isinstance(item, Ref):  # numbered by first use, so that dead code does not count
                return numbers.setdefault(item.index, len(numbers)), item.shape, item.dtype
            if not isinstance(item, Tensor):
                return item
            values = item.detach().resolve_conj().resolve_neg().numpy().tobytes()
            return item.shape, item.dtype, hash(values)

        numbers: dict[int, int] = {}
        mine = described(self)
        numbers.clear()
        return mine == described(other)

    def inputs_read(self) -> list[bool]:
        used = refs_in([self.outputs, *((node.args, node.kwargs) for node in self.nodes)])
        indices = {ref.index for ref in used}
        return [ref.index in indices for ref in self.inputs]

    def merged(self) -> "Graph":
        """The graph with each repeated operation done once."""
        seen: dict[str, Node] = {}
        twins: dict[int, Ref | None] = {}

        def renamed(item: Any) -> Any:
            return twins.get(item.index, item) if isinstance(item, Ref) else item

        def plain(item: Any) -> Any:
            if not isinstance(item, Tensor):
                return item
            return item.shape, item.dtype, item.tolist() if item.numel() <= 64 else id(item)

        for op, args, kwargs, outputs in self.nodes:
            node = Node(op, map_leaves(renamed, args), map_leaves(renamed, kwargs), outputs)
            first = seen.setdefault(repr(map_leaves(plain, node[:3])), node)
            twins |= {
                ref.index: twin for ref, twin in zip(outputs, first.outputs, strict=True) if ref
            }
        return Graph(self.inputs, list(seen.values()), map_leaves(renamed, self.outputs))

    def only(self, outputs: slice) -> "Graph":
        """The part of the graph that computes some of the outputs."""
        needed = {ref.index for ref in refs_in(self.outputs[outputs])}
        nodes = []
        for node in reversed(self.nodes):
            if any(ref.index in needed for ref in refs_in(node.outputs)):
                nodes.append(node)
                needed.update(ref.index for ref in refs_in((node.args, node.kwargs)))
        return Graph(self.inputs, nodes[::-1], self.outputs[outputs])


def axes(x: Any, dim: Any) -> list[int]:
    """The dimensions that a reduction's `dim` names. None and [] mean all."""
    dims = [dim] if isinstance(dim, int) else dim or range(len(x.shape))
    return sorted(d % len(x.shape) for d in dims) if x.shape else []


def tolerable(name: str, args: Sequence[Any]) -> Sequence[Any]:
    """At an example point a matrix may be NaN, which makes PyTorch raise for its spectrum."""
    return (args[0].nan_to_num(0, 0, 0), *args[1:]) if name in SPECTRA else args


def _listed(result: Any) -> Sequence[Any]:
    return result if isinstance(result, tuple | list) else [result]


def refs_in(value: Any) -> list[Ref]:
    leaves: list[Any] = []
    map_leaves(leaves.append, value)
    return [leaf for leaf in leaves if isinstance(leaf, Ref)]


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
    ) -> None:
        super().__init__()
        self.is_live = is_live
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
        results = [self._look_up(output) for output in outputs]
        return Graph(self.inputs, self.nodes, results).only(slice(None))

    def jumps(self, graph: Graph) -> list[str]:
        """The operations of one of its graphs that may jump as the first input moves."""
        varying = graph.varying()
        found = (jump for index, jump in self._jumps.items() if index in varying)
        return [text for text, causes in found if any(ref.index in varying for ref in causes)]

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = op.overloadpacket.__name__, kwargs or {}
        if name == "_linalg_check_errors":  # the example values mean nothing
            return None
        if name == "lift_fresh":
            self._fold(args[0])
            if not args[0].untyped_storage().resizable():  # it shares an array's memory
                self.met_numpy = True
                self.folded.append((args[0], args[0].clone()))
        traced = map_leaves(self._look_up, (args, kwargs))
        varies = bool(refs_in(traced)) and name not in SHAPE_ONLY
        _refuse_value_dependence(op, name, traced[0], varies)
        if varies and writes_in_place(op):
            # Functionalization lets through only writes to an operation's own temporaries.
            pure = getattr(getattr(aten, name.removesuffix("_"), None), overload_name(op), op)
            before = map_leaves(lambda t: t.clone() if t is args[0] else t, traced[0])
            result = op(*args, **kwargs)
            self._record(pure, before, traced[1], result)
            return result
        result = op(*(tolerable(name, args) if varies else args), **kwargs)
        if not varies:
            for tensor in _listed(result):
                if isinstance(tensor, Tensor):
                    self._fold(tensor.zero_() if "empty" in name else tensor)
        elif name in ("as_strided", "as_strided_scatter"):
            self._record_strided(name, args, traced[0], result)
        elif name in self._identities:
            self._alive.append(result)
            self._known[id(result)] = traced[0][0]
        else:
            self._record(op, traced[0], traced[1], result)
        return result

    def _record(self, op: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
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
        outputs = [self._track(t) if isinstance(t, Tensor) else None for t in _listed(result)]
        self.nodes.append(Node(op, args, kwargs, outputs))
        if (name := self.nodes[-1].name) not in self.origins:
            self.origins[name] = users_line()
        operands = refs_in(args)
        deciding = torch.int64 if name in LOOKUPS else torch.bool
        conditions = [ref for ref in operands if ref.dtype == deciding]
        results = [ref for ref in outputs if ref and ref.dtype != torch.bool]
        if results and (text := name_jump(name, kwargs, bool(conditions))):
            self._jumps |= {ref.index: (text, conditions or operands) for ref in results}

    def _record_strided(self, name: str, args: Any, traced: Any, result: Tensor) -> None:
        """The gradient of a write to a view addresses memory. Record the elements that it means."""
        base, (size, stride, *offset) = args[0], args[1 if name == "as_strided" else 2 :]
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

    def _look_up(self, item: Any) -> Any:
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


def _refuse_value_dependence(op: Any, name: str, args: tuple[Any, ...], varies: bool) -> None:
    if torch.Tag.nondeterministic_seeded in op.tags and "attention" not in name:
        raise ValueDependence(
            f"The problem draws random numbers ({name}), so it has no one solution. "
            "Pass the noise in as a parameter, and put modules with dropout in eval() mode."
        )
    masked = name == "index" and any(ref.dtype == torch.bool for ref in refs_in(args[1]))
    if varies and (name in _READS_VALUES or masked):
        raise ValueDependence(
            "The problem reads a tensor's value in Python (an `if`, .item(), float(), NumPy, "
            "torch.tensor([...]) or a boolean mask), which would fix one branch for every "
            "instance. Use torch.where, torch.clamp or torch.stack instead."
        )
