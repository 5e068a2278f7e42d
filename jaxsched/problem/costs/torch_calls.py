"""What one call of an exported PyTorch module reads, writes and costs."""

from typing import Any, NamedTuple

import torch
from torch import fx
from torch.fx.experimental.symbolic_shapes import free_symbols
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils import _pytree as pytree

from jaxsched.problem.costs import roofline
from jaxsched.problem.costs.op_table import Pricer
from jaxsched.problem.costs.roofline import OpCall, Tensor
from jaxsched.utils.errors import InputError

_NUMBERS = (torch.SymInt, torch.SymFloat, torch.SymBool)  # that depend on a tensor's values
_SCANNED = {"scan": 2, "map_impl": 1}  # which argument holds the tensors that a loop goes along
# These change their running statistics in training, though their schemas do not say so.
_NORMS = {"batch_norm": "training", "instance_norm": "use_input_stats"}
_SWITCHES = ("train", "training", "dropout", "dropout_p")  # without which nothing is drawn


class Operands(NamedTuple):
    """The tensors of a call."""

    read: list[torch.Tensor]
    made: list[torch.Tensor]

    @classmethod
    def of(cls, node: fx.Node) -> "Operands":
        """Refuses tensors whose size is unknown."""
        found = cls(_tensors(_values((node.args, node.kwargs))), _tensors(node.meta.get("val")))
        if any(one.layout != torch.strided for some in found for one in some):
            raise InputError(f"{name(node)} works on a sparse tensor, whose size is unknown")
        if any(isinstance(length, torch.SymInt) for one in found.made for length in one.shape):
            raise InputError(
                f"the shape that {name(node)} returns depends on a tensor's values, so its cost "
                "is unknown; pad it to a fixed shape"
            )
        return found


def written(node: fx.Node) -> list[torch.Tensor]:
    """Returns the tensors that are new, or changed in place."""
    operands = Operands.of(node)
    known = set(map(storage, operands.read))
    return [one for one in operands.made if storage(one) not in known] + _changed(node)


def takes_a_number(node: fx.Node) -> bool:
    """Whether it turns a tensor into a number, as `item` does."""
    return isinstance(node.meta.get("val"), _NUMBERS) and bool(Operands.of(node).read)


def symbols(values: Any) -> set[Any]:
    """Returns the unknown numbers in the values of some nodes, which include tensors' offsets."""
    leaves = pytree.tree_leaves(_values(values))
    numbers = [leaf for leaf in leaves if isinstance(leaf, _NUMBERS)]
    return set(free_symbols(numbers + [one.storage_offset() for one in _tensors(leaves)]))


def is_random(node: fx.Node) -> bool:
    """Whether it draws from PyTorch's generator."""
    is_tagged = torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ())
    return is_tagged and all(_arguments(node).get(switch, True) for switch in _SWITCHES)


def is_idle_dropout(node: fx.Node) -> bool:
    """Exporting makes it a copy, where it really returns its input."""
    return kind(node).endswith("dropout") and not all(node.args[1:3])


def seconds(node: fx.Node, pricer: Pricer) -> float:
    """A branch costs its dearest side, and a loop its body times its length, or else one turn."""
    read, made = Operands.of(node).read, written(node)
    if kind(node) == "flex_attention":
        read, made = read[:3], made[:1]
    elif inner := bodies(node):
        ops = ([one for one in body.graph.nodes if _is_op(one)] for body in inner)
        return _turns(node, pricer) * max(sum(seconds(op, pricer) for op in some) for some in ops)
    inputs, outputs = ([_shape(one) for one in some] for some in (read, made))
    traffic = sum(moved(one).bytes for one in (*read, *made))
    call = OpCall(inputs, outputs, {"equation": next(iter(node.args), None)}, traffic)
    is_pointwise = torch.Tag.pointwise in getattr(node.target, "tags", ()) or takes_a_number(node)
    return roofline.seconds(
        *pricer.work(f"aten.{'pointwise' if is_pointwise else kind(node)}", call)
    )


def bodies(node: fx.Node) -> list[fx.GraphModule]:
    """Returns the graphs that it calls."""
    named = [one.target for one in node.all_input_nodes if one.op == "get_attr"]
    found = [getattr(node.graph.owning_module, str(attribute)) for attribute in named]
    return [one for one in found if isinstance(one, fx.GraphModule)]


def kind(node: fx.Node) -> str:
    """Returns an operator's name without its overload, or the mark of one that works in place."""
    operator = getattr(node.target, "__name__", str(node.target)).partition(".")[0]
    return operator if operator.endswith("__") else operator.removesuffix("_")


def name(node: fx.Node) -> str:
    """Returns its module's path and its kind."""
    paths = [path for path, _ in node.meta.get("nn_module_stack", {}).values() if path]
    return "/".join([*paths[-1:], kind(node)])


def storage(tensor: torch.Tensor) -> StorageWeakRef:
    """Returns what a tensor and all its views have in common."""
    return StorageWeakRef(tensor.untyped_storage())


def moved(tensor: torch.Tensor) -> Tensor:
    """Returns what must move for a tensor to be read. A broadcast axis adds nothing."""
    pairs = zip(tensor.shape, tensor.stride(), strict=True)
    return Tensor(tuple(length for length, stride in pairs if stride), tensor.element_size())


def _changed(node: fx.Node) -> list[torch.Tensor]:
    schema: Any = getattr(node.target, "_schema", None)
    if schema is None or torch.Tag.inplace_view in getattr(node.target, "tags", ()):
        return []
    given = _arguments(node)
    names = [one.name for one in schema.arguments if one.alias_info and one.alias_info.is_write]
    if kind(node) in _NORMS and given[_NORMS[kind(node)]]:
        names += ["running_mean", "running_var"]
    return _tensors(_values([given[one] for one in names]))


def _arguments(node: fx.Node) -> dict[str, Any]:
    """Returns an operator's arguments by name, with their defaults."""
    declared = node.target._schema.arguments  # type: ignore[union-attr]
    positional = dict(zip((one.name for one in declared), node.args, strict=False))
    return {one.name: one.default_value for one in declared} | positional | dict(node.kwargs)


def _turns(node: fx.Node, pricer: Pricer) -> int:
    if kind(node) in _SCANNED:
        return _tensors(_values(node.args[_SCANNED[kind(node)]]))[0].shape[0]
    pricer.endless_loops += kind(node) != "cond"
    return 1


def _is_op(node: fx.Node) -> bool:
    return node.op == "call_function" and bool(written(node))


def _values(arguments: Any) -> Any:
    return fx.node.map_arg(arguments, lambda one: one.meta.get("val"))


def _tensors(value: Any) -> list[torch.Tensor]:
    """Under `vmap`, a tensor only wraps the one that has the storage."""
    leaves = pytree.tree_leaves(value)
    return [torch.func.debug_unwrap(leaf) for leaf in leaves if isinstance(leaf, torch.Tensor)]


def _shape(tensor: torch.Tensor) -> Tensor:
    return Tensor(tuple(tensor.shape), tensor.element_size())
