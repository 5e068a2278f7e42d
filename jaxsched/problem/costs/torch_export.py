"""Exports a PyTorch module into the ops and edges of a graph.

Exported tensors have no values, but they share storage as real ones would. So a call that returns
only storage that it was given is a view, and no op.
"""

import collections
import contextlib
import io
from typing import Any, NamedTuple

import torch
from torch import fx
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils import _pytree as pytree

from jaxsched.problem.attributes.naming import Parts
from jaxsched.problem.costs import roofline
from jaxsched.problem.costs.op_table import Pricer
from jaxsched.problem.costs.roofline import OpCall, Tensor
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief

_WRAPPERS = ("wrap_with_set_grad_enabled", "wrap_with_autocast")  # which only call their body


def export(module: Any, args: tuple, kwargs: dict[str, Any]) -> Parts:
    """Returns an op for each call that writes a tensor, and for each result that is also read."""
    if not isinstance(module, torch.nn.Module):
        raise InputError(f"module must be a torch.nn.Module, not {brief(module)}")
    program, reader = _exported(module, args, kwargs), _Reader()
    reader.add_calls(program.graph_module)
    if not reader.runtimes:
        raise InputError("the module computes nothing, so its graph has no ops")
    reader.keep(program.graph.output_node())
    reader.pricer.warn()
    edges = [(*edge, size) for edge, size in reader.sizes.items()]
    return Parts(list(reader.runtimes.items()), edges, reader.memory, reader.outputs)


def _exported(module: torch.nn.Module, args: tuple, kwargs: dict[str, Any]) -> Any:
    try:
        # On failure, PyTorch prints the graph so far.
        with torch.no_grad(), contextlib.redirect_stderr(io.StringIO()):
            return torch.export.export(module, args, kwargs, strict=False)
    except Exception as error:  # the module's own code may fail in any way
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        raise InputError(
            f"torch.export cannot export this call of {type(module).__name__}. It takes and "
            "returns only tensors, numbers and containers of them, and cannot branch on a "
            f"tensor's values. The cause: {cause}"
        ) from error


class _Operands(NamedTuple):
    """The tensors of a call."""

    read: list[torch.Tensor]
    made: list[torch.Tensor]

    @classmethod
    def of(cls, node: fx.Node) -> "_Operands":
        values = fx.node.map_arg((node.args, node.kwargs), lambda one: one.meta.get("val"))
        found = cls(_tensors(values), _tensors(node.meta.get("val")))
        if any(isinstance(length, torch.SymInt) for one in found.made for length in one.shape):
            raise InputError(
                f"the shape that {_name(node)} returns depends on a tensor's values, so its cost "
                "is unknown; pad it to a fixed shape"
            )
        return found

    def written(self, node: fx.Node) -> list[torch.Tensor]:
        """Returns the tensors that are new, or changed in place."""
        known = set(map(_storage, self.read))
        is_in_place = getattr(getattr(node.target, "_schema", None), "is_mutable", False)
        is_in_place &= torch.Tag.inplace_view not in getattr(node.target, "tags", ())
        return [one for one in self.made if is_in_place or _storage(one) not in known]


class _Reader:
    def __init__(self) -> None:
        self.runtimes: dict[str, float] = {}
        self.outputs: dict[str, float] = {}
        self.sizes: dict[tuple[str, str], float] = collections.defaultdict(float)
        self.memory: dict[str, float] = collections.defaultdict(float)
        self.pricer, self._names = Pricer(), collections.Counter[str]()
        self._writers: dict[StorageWeakRef, str] = {}
        self._given: set[StorageWeakRef] = set()
        self._aliases: dict[StorageWeakRef, StorageWeakRef] = {}
        self._read: set[StorageWeakRef] = set()

    def add_calls(self, module: fx.GraphModule) -> None:
        for node in (node for node in module.graph.nodes if node.op == "call_function"):
            if _kind(node) in _WRAPPERS:
                self.add_calls(*_bodies(node))
            elif _is_idle_dropout(node):
                (given,), (same,) = _Operands.of(node)
                self._aliases[_storage(same)] = self._storage(given)
            elif written := (operands := _Operands.of(node)).written(node):
                self._add(_name(node), self._seconds(node), operands._replace(made=written))

    def keep(self, results: fx.Node) -> None:
        """An output is freed after its last reader, so a result that is read gets one more."""
        for storage, tensor in {self._storage(t): t for t in _Operands.of(results).read}.items():
            if storage in self._read and (writer := self._writers.get(storage)):
                self._add(f"{writer}/result", 0.0, _Operands([tensor], [tensor]))

    def _add(self, name: str, seconds: float, operands: _Operands) -> None:
        self._names[name] += 1
        op = name + f"#{self._names[name]}" * (self._names[name] > 1)
        self.runtimes[op] = seconds
        limits.check_graph_size(ops=len(self.runtimes))
        for storage in dict.fromkeys(map(self._storage, operands.read)):
            views = [one for one in operands.read if self._storage(one) == storage]
            whole = views[0].untyped_storage().nbytes()
            if storage in self._writers:
                parts = {(one.storage_offset(), _describe(one).bytes) for one in views}
                self.sizes[self._writers[storage], op] += min(sum(size for _, size in parts), whole)
            elif storage not in self._given:
                self._given.add(storage)
                self.memory[op] += whole
            self._read.add(storage)
        made = {self._storage(one): one.untyped_storage().nbytes() for one in operands.made}
        self.outputs[op] = sum(size for storage, size in made.items() if storage not in self._given)
        self._writers |= dict.fromkeys(made, op)
        self._read -= made.keys()

    def _storage(self, tensor: torch.Tensor) -> StorageWeakRef:
        return self._aliases.get(_storage(tensor), _storage(tensor))

    def _seconds(self, node: fx.Node) -> float:
        """A branch costs its dearest side, and a loop one turn."""
        operands = _Operands.of(node)
        if bodies := _bodies(node):
            self.pricer.endless_loops += _kind(node) != "cond"
            return max(sum(map(self._seconds, filter(_is_op, b.graph.nodes))) for b in bodies)
        inputs, outputs = ([_shape(one) for one in some] for some in operands)
        traffic = sum(_describe(one).bytes for some in operands for one in some)
        call = OpCall(inputs, outputs, {"equation": next(iter(node.args), None)}, traffic)
        is_pointwise = torch.Tag.pointwise in getattr(node.target, "tags", ())
        work = self.pricer.work(f"aten.{'pointwise' if is_pointwise else _kind(node)}", call)
        return roofline.seconds(*work)


def _is_idle_dropout(node: fx.Node) -> bool:
    """Exporting makes it a copy, where it really returns its input."""
    return _kind(node).endswith("dropout") and not all(node.args[1:3])


def _is_op(node: fx.Node) -> bool:
    return node.op == "call_function" and bool(_Operands.of(node).written(node))


def _bodies(node: fx.Node) -> list[fx.GraphModule]:
    named = [one.target for one in node.all_input_nodes if one.op == "get_attr"]
    found = [getattr(node.graph.owning_module, str(name)) for name in named]
    return [one for one in found if isinstance(one, fx.GraphModule)]


def _kind(node: fx.Node) -> str:
    """Returns an operator's name without its overload, or the mark of one that works in place."""
    name = getattr(node.target, "__name__", str(node.target)).partition(".")[0]
    return name if name.endswith("__") else name.removesuffix("_")


def _name(node: fx.Node) -> str:
    paths = [path for path, _ in node.meta.get("nn_module_stack", {}).values() if path]
    return "/".join([*paths[-1:], _kind(node)])


def _tensors(value: Any) -> list[torch.Tensor]:
    return [leaf for leaf in pytree.tree_leaves(value) if isinstance(leaf, torch.Tensor)]


def _storage(tensor: torch.Tensor) -> StorageWeakRef:
    return StorageWeakRef(tensor.untyped_storage())


def _shape(tensor: torch.Tensor) -> Tensor:
    return Tensor(tuple(tensor.shape), tensor.element_size())


def _describe(tensor: torch.Tensor) -> Tensor:
    """Returns what must move for a tensor to be read. A broadcast axis adds nothing."""
    pairs = zip(tensor.shape, tensor.stride(), strict=True)
    return Tensor(tuple(length for length, stride in pairs if stride), tensor.element_size())
