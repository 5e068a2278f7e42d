"""What a rollout and a loss need from a policy network."""

from typing import Any, NamedTuple, Protocol

from jaxtyping import Array, Float, Int

from jaxsched.core.environment import State
from jaxsched.core.padding import Problem

Params = dict[Any, Any]


class Trajectory(NamedTuple):
    """A schedule as it was built. Step `t` adds `op[t]`; padding steps add padding ops."""

    op: Int[Array, "steps"]
    device: Int[Array, "steps"]
    start: Float[Array, "steps"]
    makespan: Float[Array, ""]
    seen: Any  # what the policy recorded at each step, to score it later


class Scores(NamedTuple):
    """A policy's view of each step of a trajectory."""

    log_forward: Float[Array, "steps"]
    log_backward: Float[Array, "steps"]
    entropy: Float[Array, "steps"]


class Network(Protocol):
    """A forward and a backward policy, written for one trajectory."""

    def encode(self, problem: Problem, temperature: Float[Array, ""]) -> Any:
        """Returns a context: whatever is the same at every step of every trajectory."""

    def act(
        self, problem: Problem, context: Any, state: State, uniforms: Float[Array, "3"]
    ) -> tuple[Int[Array, ""], Int[Array, ""], Any]:
        """Draws an op and a device, and returns them with what it saw."""

    def score(
        self, problem: Problem, context: Any, trajectory: Trajectory, on_policy: bool = False
    ) -> Scores:
        """Scores all steps at once, so that no gradient passes through the rollout.

        `on_policy` promises that these very parameters drew the trajectory, which may save work.
        """
