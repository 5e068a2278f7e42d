"""Exports a PyTorch module into the ops and edges of a graph.

Exported tensors have no values, but they share storage as real ones would. So a call that returns
only storage that it was given is a view, and no op. An op waits for the last write of each storage
that it touches and, if it writes one, for the reads since.
"""

import collections
import contextlib
import io
from collections.abc import Hashable
from typing import Any

import torch
from torch import fx
from torch.utils import _pytree as pytree

from jaxsched.problem.attributes.naming import Parts
from jaxsched.problem.costs import torch_calls as calls
from jaxsched.problem.costs.op_table import Pricer
from jaxsched.problem.costs.torch_calls import Operands
from jaxsched.problem.weights import WeightReads
from jaxsched.utils import limits
from jaxsched.utils.errors import InputError, brief

_WRAPPERS = ("wrap_with_set_grad_enabled", "wrap_with_autocast")  # which only call their body
_GENERATOR = "generator"


def export(module: Any, args: tuple, kwargs: dict[str, Any]) -> Parts:
    """Returns an op for each call that writes a tensor, and for each result that is also read."""
    if not isinstance(module, torch.nn.Module):
        raise InputError(f"module must be a torch.nn.Module, not {brief(module)}")
    # A view would be exported with the symbolic shape of what it is a view of.
    args, kwargs = pytree.tree_map_only(torch.Tensor, torch.Tensor.detach, (args, kwargs))
    program, reader = _exported(module, args, kwargs), _Reader()
    reader.add_calls(program.graph_module)
    if not reader.runtimes:
        raise InputError("the module computes nothing, so its graph has no ops")
    reader.keep(program.graph.output_node())
    reader.pricer.warn()
    edges = [(*edge, size) for edge, size in reader.sizes.items()]
    memory, shared = reader.weights.split()
    ops: Any = list(reader.runtimes.items())
    return Parts(ops, edges, memory, reader.outputs, shared, was_read_otherwise=reader.has_effects)


def _exported(module: torch.nn.Module, args: tuple, kwargs: dict[str, Any]) -> Any:
    try:
        # On failure, PyTorch prints the graph so far.
        with torch.no_grad(), contextlib.redirect_stderr(io.StringIO()):
            return torch.export.export(module, args, kwargs, strict=False)
    except Exception as error:  # the module's own code may fail in any way
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
        if "Cache" in cause:  # as Hugging Face's models return by default
            cause = f"it returns its cache; pass use_cache=False ({cause})"
        raise InputError(
            f"torch.export cannot export this call of {type(module).__name__}. It takes and "
            "returns only tensors, numbers and containers of them, and cannot branch on a "
            f"tensor's values. The cause: {cause}"
        ) from error


class _Reader:
    def __init__(self) -> None:
        self.runtimes: dict[str, float] = {}
        self.outputs: dict[str, float] = {}
        self.sizes: dict[tuple[str, str], float] = collections.defaultdict(float)
        self.weights, self.pricer = WeightReads(), Pricer()
        self.has_effects = False  # which release 0.3 left out
        self._names, self._places = collections.Counter[str](), dict[str, int]()
        self._inputs: dict[str, set[str]] = collections.defaultdict(set)
        self._writers: dict[Hashable, str] = {}  # by storage, or `_GENERATOR`
        self._readers: dict[Hashable, list[str]] = collections.defaultdict(list)  # since then
        self._aliases: dict[Hashable, Hashable] = {}
        self._makers: dict[Any, set[str]] = {}  # of each number that was taken from tensors
        self._awaited: set[str] = set()  # the ops that others follow without reading them

    def add_calls(self, module: fx.GraphModule) -> None:
        for node in (node for node in module.graph.nodes if node.op == "call_function"):
            if calls.kind(node) in _WRAPPERS:
                self.add_calls(*calls.bodies(node))
            elif calls.is_idle_dropout(node):
                (given,), (same,) = Operands.of(node)
                self._aliases[calls.storage(same)] = self._storage(given)
            else:
                self._add_call(node)

    def keep(self, results: fx.Node) -> None:
        """An output is freed after its op's last successor, so a result then gets one more."""
        for storage, tensor in {self._storage(t): t for t in Operands.of(results).read}.items():
            writer = self._writers.get(storage)
            if writer and (self._readers[storage] or writer in self._awaited):
                self._read(op := self._new_op(f"{writer}/result", 0.0), [tensor])
                self.outputs[op] = tensor.untyped_storage().nbytes() * (storage not in self.weights)

    def _add_call(self, node: fx.Node) -> None:
        given, written = calls.symbols((node.args, node.kwargs)), calls.written(node)
        sources = set[str]().union(*(self._makers.get(symbol, ()) for symbol in given))
        if written or calls.takes_a_number(node):
            op = self._new_op(calls.name(node), calls.seconds(node, self.pricer))
            self._read(op, Operands.of(node).read)
            if calls.is_random(node):  # one seed gives the same numbers only in the same order
                sources.update(filter(None, [self._writers.get(_GENERATOR)]))
                self._writers[_GENERATOR] = op
            self._follow(op, sources)
            self._write(op, written)
            self.has_effects |= not Operands.of(node).made
            sources = {op}
        self._makers |= dict.fromkeys(calls.symbols(node) - given, sources)

    def _new_op(self, name: str, seconds: float) -> str:
        self._names[name] += 1
        op = name + f"#{self._names[name]}" * (self._names[name] > 1)
        self.runtimes[op], self._places[op] = seconds, len(self._places)
        limits.check_graph_size(ops=len(self.runtimes))
        return op

    def _read(self, op: str, tensors: list[torch.Tensor]) -> None:
        for storage in dict.fromkeys(map(self._storage, tensors)):
            views = [one for one in tensors if self._storage(one) == storage]
            whole = views[0].untyped_storage().nbytes()
            if writer := self._writers.get(storage):
                parts = {(str(one.storage_offset()), calls.moved(one).bytes) for one in views}
                self.sizes[writer, op] += min(sum(size for _, size in parts), whole)
                self._inputs[op].add(writer)
            if not writer or storage in self.weights:
                self.weights.add(storage, whole, op)
            self._readers[storage].append(op)

    def _write(self, op: str, tensors: list[torch.Tensor]) -> None:
        made = {self._storage(one): one.untyped_storage().nbytes() for one in tensors}
        self.outputs[op] = sum(
            size for storage, size in made.items() if storage not in self.weights
        )
        for storage in made:
            self._follow(op, set(self._readers.pop(storage, ())) - {op})
            self._writers[storage] = op

    def _follow(self, op: str, others: set[str]) -> None:
        """Adds an edge from each of `others` that `op` does not yet come after."""
        for other in sorted(others, key=self._places.__getitem__, reverse=True):
            if not self._comes_after(op, other):
                self.sizes[other, op], self.has_effects = 0.0, True
                self._inputs[op].add(other)
                self._awaited.add(other)

    def _comes_after(self, op: str, other: str) -> bool:
        seen, waiting = set[str](), [op]
        while waiting and other not in seen:
            inputs = self._inputs[waiting.pop()] - seen
            seen |= inputs
            waiting += [one for one in inputs if self._places[one] > self._places[other]]
        return other in seen

    def _storage(self, tensor: torch.Tensor) -> Hashable:
        return self._aliases.get(calls.storage(tensor), calls.storage(tensor))
