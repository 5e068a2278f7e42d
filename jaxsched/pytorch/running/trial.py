"""Passes one microbatch through the stages, to learn what they send. It leaves no trace."""

import pickle
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils import _pytree as pytree

from jaxsched.pytorch.model import backward, tensors
from jaxsched.pytorch.model.chain import Microbatch
from jaxsched.pytorch.running.engine import Stage
from jaxsched.pytorch.running.stages import Boundary, Habits, StageModule
from jaxsched.utils.errors import InputError, brief


class _Outcome(NamedTuple):
    """What every rank hears of one stage."""

    output: Any  # on the host
    sources: list[set[int]]  # for each of its tensors, the inputs that it passes gradients to
    overwrites_input: bool
    stateful: set[str]


class TrialRun(NamedTuple):
    """What stays the same from one trial to the next."""

    stages: Mapping[int, Stage]  # this rank's
    homes: list[int]
    shared_buffers: set[int]  # the identities of those that several stages hold
    group: Any

    def run(self, microbatch: Microbatch, loss_of: Callable[[Any], Any]) -> dict[int, Habits]:
        """Returns the habits of this rank's stages. Any stage's error is raised on all ranks."""
        outcomes, value, failure = list[_Outcome](), microbatch.inputs, None
        for number, home in enumerate(self.homes):
            message: list[Any] = [None]
            if number in self.stages:
                try:
                    message = [
                        pickle.dumps(self._try(self.stages[number], value, microbatch, loss_of))
                    ]
                except Exception as error:
                    message, failure = [f"stage {number} failed: {error}"], error
            dist.broadcast_object_list(message, group=self.group, group_src=home)
            if isinstance(message[0], str):
                raise InputError(message[0]) from failure
            outcome = pickle.loads(message[0])
            value = outcome.output
            outcomes.append(outcome._replace(output=tensors.map_tensors(_without_values, value)))
        sides = [None, *_boundaries(outcomes), None]
        return {
            n: Habits(sides[n], sides[n + 1], outcomes[n].overwrites_input, outcomes[n].stateful)
            for n in self.stages
        }

    def _try(
        self, stage: Stage, value: Any, microbatch: Microbatch, loss_of: Callable[[Any], Any]
    ) -> _Outcome:
        module, real = stage.submod, tensors.buffers_of(stage.submod)
        value = tensors.as_leaves(tensors.map_tensors(lambda one: one.to(stage.device), value))
        given = tensors.map_tensors(torch.clone, value)
        with tensors.using(tensors.copies(real)), tensors.same_random_state(stage.device):
            output = module.apply_layers(given, microbatch)
            output = loss_of(output) if stage.is_last else _checked(output, module)
            changed = [
                place
                for place, now in tensors.buffers_of(module).items()
                if not _same(now, real.get(place))
            ]
        for owner, name in changed:
            if id(real.get((owner, name))) in self.shared_buffers:
                raise InputError(
                    f"several stages share the buffer {name} of a {type(owner).__name__}, which "
                    "changes as it runs; join the layers that share it into one"
                )
        inputs, reached = (
            tensors.tensors_in(value),
            map(backward.leaves, tensors.tensors_in(output)),
        )
        return _Outcome(
            output=tensors.as_leaves(tensors.map_tensors(lambda y: y.to("cpu", copy=True), output)),
            sources=[{n for n, x in enumerate(inputs) if x in found} for found in reached],
            overwrites_input=any(one._version for one in tensors.tensors_in(given)),
            stateful={x.name for x in module.layers if tensors.buffers_of(x).keys() & set(changed)},
        )


def _boundaries(outcomes: list[_Outcome]) -> list[Boundary]:
    """A tensor gets a gradient back only if the loss depends on it, as in one process."""
    needed, found = set(range(len(outcomes[-1].sources))), list[Boundary]()
    for sender, receiver in zip(outcomes[-2::-1], outcomes[:0:-1], strict=True):
        needed = set[int]().union(*(receiver.sources[number] for number in needed))
        for number, one in enumerate(tensors.tensors_in(sender.output)):
            one.requires_grad_(number in needed)
        found.append(Boundary(sender.output))
    return found[::-1]


def _checked(output: Any, module: StageModule) -> Any:
    leaves = pytree.tree_leaves(output)
    are_plain = all(isinstance(leaf, (Tensor, *tensors.CONSTANTS)) for leaf in leaves)
    if not are_plain or not tensors.tensors_in(output):
        raise InputError(
            f"the layer {brief(module.layers[-1].name)} must return tensors, alone or in tuples, "
            f"lists and mappings, not {brief(output)}"
        )
    return output


def _without_values(value: Tensor) -> Tensor:
    return torch.empty(value.shape, dtype=value.dtype, device="meta")


def _same(now: Tensor, before: Tensor | None) -> bool:
    return (
        before is not None
        and now.shape == before.shape
        and bool(((now == before) | (now != now)).all())
    )
