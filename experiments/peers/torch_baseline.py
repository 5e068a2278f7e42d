"""The paper's policy and training step in batched PyTorch: the benchmark's baseline.

It loads a `stepwise` policy's weights and gives the same logits. It pads nothing, uses the fused
attention kernel, samples without gradients or the backward head, and scores all states of a batch
together. It reads states in the pieces that are fastest, eagerly or through `torch.compile`. Like
`stepwise`, it can narrow its last layer to the ops whose logits matter.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn import functional

from jaxsched.gflownet.padded.tensors import Problem
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.problem.topology import NUM_MASKS, Relation

# On the CPU, pieces of 50 to 64 states are the fastest of 32 to 1,024; 50 divides the batch.
_CPU_STATES, _GPU_STATES = 50, 4096
_NARROW_SHARES = (0.25, 0.5)  # of the ops, as in `stepwise`
_HEADS = ("forward_head", "backward_head")


class States(NamedTuple):
    """A batch of partial schedules, as the network reads them."""

    start: Float[Tensor, "batch ops"]
    device: Int[Tensor, "batch ops"]
    ready: Bool[Tensor, "batch ops"]
    removable: Bool[Tensor, "batch ops"]


class TorchTwin:
    """One policy on one graph, under the proxy."""

    def __init__(
        self, policy: Policy, problem: Problem, device: str, *, compiled: bool, narrows: bool
    ) -> None:
        self._narrows = narrows
        self._at_once = _CPU_STATES if device == "cpu" else _GPU_STATES
        self._read = torch.compile(self._logits, dynamic=False) if compiled else self._logits
        self._config, self._device = policy.config, device
        self._parameters: list[Tensor] = []
        self._weights = self._convert(policy.params)
        ops = int(problem.graph.num_ops)
        relations = torch.tensor(np.array(problem.graph.relations)[:ops, :ops], device=device)
        self._runtime = torch.tensor(np.array(problem.costs.runtime)[:ops], device=device)
        self._edges = relations <= Relation.SHORTCUT_EDGE
        masks = torch.stack([relations == mask for mask in range(NUM_MASKS)])
        masks = masks.repeat_interleave(self._config.heads, dim=0)
        self._occupied = masks.any(-1, keepdim=True).float()
        self._bias = torch.where(masks, 0.0, -1e9)[None]
        self._optimiser = torch.optim.Adam(self._parameters)

    def logits(
        self, states: States, temperature: float, heads: tuple[str, ...] = _HEADS
    ) -> list[Tensor]:
        """Returns the logits of `heads`, by state, op and output. Only valid actions' count."""
        condition = torch.tensor([np.log(temperature)], dtype=torch.float32, device=self._device)
        for name in ("condition_in", "condition_out"):
            condition = _linear(condition, self._weights["encoder"][name]).relu()
        pieces = map(
            States._make, zip(*(part.split(self._at_once) for part in states), strict=True)
        )
        outputs = [self._read(one, condition, heads, self._needed(one, heads)) for one in pieces]
        return [torch.cat(parts) for parts in zip(*outputs, strict=True)]

    def _needed(self, states: States, heads: tuple[str, ...]) -> Int[Tensor, "batch some"] | None:
        """Returns the ops for the last layer, if they are few enough."""
        if not self._narrows:
            return None
        needed = states.ready | states.removable if heads == _HEADS else states.ready
        most, ops = needed.sum(1).max().item(), needed.shape[1]
        sizes = [int(share * ops) for share in _NARROW_SHARES if int(share * ops) >= most]
        return needed.byte().topk(sizes[0]).indices if sizes else None

    def _logits(
        self,
        states: States,
        condition: Tensor,
        heads: tuple[str, ...],
        only: Int[Tensor, "batch some"] | None,
    ) -> list[Tensor]:
        encoder, (batch, ops) = self._weights["encoder"], states.start.shape
        placement = functional.one_hot(states.device + 1, self._config.num_devices + 1)[..., 1:]
        times = torch.stack([self._runtime.expand(batch, ops), states.start], -1)
        flags = torch.stack([states.ready, states.removable, states.device >= 0], -1)
        hidden = _linear(torch.cat([times, placement, flags], -1), encoder["embed"])
        bias, occupied = self._bias, self._occupied
        for number, layer in enumerate(encoder["layers"].values(), 1):
            projected = _linear(_norm(hidden, layer["attention_norm"]), layer["project"])
            query, key, value = projected.view(batch, ops, 3, -1, self._config.head_size).permute(
                2, 0, 3, 1, 4
            )
            if only is not None and number == self._config.layers:
                hidden = hidden.take_along_dim(only[..., None], 1)
                query = query.take_along_dim(only[:, None, :, None], 2)
                bias, occupied = (table[:, only].transpose(0, 1) for table in (bias[0], occupied))
            attended = functional.scaled_dot_product_attention(query, key, value, attn_mask=bias)
            hidden = hidden + _linear(
                (attended * occupied).transpose(1, 2).flatten(2), layer["combine"]
            )
            film = layer["expand"]
            expanded = torch.addcmul(
                _linear(condition, film["shift"]),
                _linear(condition, film["scale"]),
                _linear(_norm(hidden, layer["mlp_norm"]), film["linear"]),
            )
            hidden = hidden + _linear(expanded.relu(), layer["contract"])
        logits = [
            _linear(_linear(hidden, head["hidden"]).relu(), head["output"])
            for head in map(self._weights.__getitem__, heads)
        ]
        return logits if only is None else [_scattered(some, only, ops) for some in logits]

    @torch.no_grad()
    def sample(
        self, batch: int, temperature: float
    ) -> tuple[list[States], Int[Tensor, "steps batch"], Tensor]:
        """Returns every state, every action and the makespans of a batch of trajectories."""
        ops, devices = len(self._runtime), self._config.num_devices
        rows = torch.arange(batch, device=self._device)
        arrival, clock = (
            self._runtime.new_zeros(batch, ops),
            self._runtime.new_zeros(batch, devices),
        )
        waiting = self._edges.sum(0).repeat(batch, 1)
        state = States(arrival - 1, torch.full_like(waiting, -1), waiting == 0, waiting < 0)
        states, actions = [state], []
        for _ in range(ops):
            (logits,) = self.logits(state, temperature, _HEADS[:1])
            logits = logits.masked_fill(~state.ready[..., None], -1e9)
            action = torch.multinomial(logits.flatten(1).softmax(-1), 1)[:, 0]
            op, device = action // devices, action % devices
            start = torch.maximum(arrival[rows, op], clock[rows, device])
            clock[rows, device] = finish = start + self._runtime[op]
            arrival = torch.maximum(arrival, self._edges[op] * finish[:, None])
            waiting = waiting - self._edges[op].long()
            chosen = functional.one_hot(op, ops).bool()
            blocked = self._edges.T[op] | (state.device == device[:, None])
            placed = torch.where(chosen, device[:, None], state.device)
            started = torch.where(chosen, start[:, None], state.start)
            state = States(
                started, placed, (waiting == 0) & (placed < 0), state.removable & ~blocked | chosen
            )
            states.append(state)
            actions.append(action)
        return states, torch.stack(actions), clock.amax(1)

    def train_step(self, batch: int, temperature: float) -> float:
        """Takes one Adam step on the log-partition variance loss, and returns that loss."""
        states, actions, makespan = self.sample(batch, temperature)
        joined = States(*map(torch.cat, zip(*states, strict=True)))
        forward, backward = self.logits(joined, temperature)
        forward = forward.masked_fill(~joined.ready[..., None], -1e9).flatten(1)[:-batch]
        backward = backward[..., 0].masked_fill(~joined.removable, -1e9)[batch:]
        taken, devices = actions.flatten(), self._config.num_devices
        log_ratio = functional.cross_entropy(forward, taken, reduction="none")
        log_ratio = log_ratio - functional.cross_entropy(
            backward, taken // devices, reduction="none"
        )
        zeta = (self._runtime.sum() / makespan - devices) / temperature + log_ratio.view(
            -1, batch
        ).sum(0)
        loss = zeta.var(correction=0)
        self._optimiser.zero_grad()
        loss.backward()
        self._optimiser.step()
        return loss.item()

    def _convert(self, params: Any) -> Any:
        if isinstance(params, dict):
            return {name: self._convert(value) for name, value in params.items()}
        values = np.array(params).T.copy()  # PyTorch's kernels are transposed
        self._parameters.append(torch.tensor(values, device=self._device, requires_grad=True))
        return self._parameters[-1]


def _scattered(logits: Tensor, only: Int[Tensor, "batch some"], ops: int) -> Tensor:
    blank = logits.new_zeros(len(logits), ops, logits.shape[-1])
    return blank.scatter(1, only[..., None].expand_as(logits), logits)


def _linear(inputs: Tensor, layer: dict[str, Tensor]) -> Tensor:
    return functional.linear(inputs, layer["kernel"], layer["bias"])


def _norm(inputs: Tensor, layer: dict[str, Tensor]) -> Tensor:
    return functional.layer_norm(inputs, inputs.shape[-1:], layer["scale"], layer["bias"], 1e-6)
