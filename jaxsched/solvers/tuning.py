"""The settings of sampling that decide how good the policy's and `auto`'s schedules are."""

from typing import NamedTuple

from jaxsched.gflownet.policies.config import USUAL_SHARPNESS_PER_OP


class SamplingTuning(NamedTuple):
    """Sharpness is the log reward that a mean runtime added to the makespan costs."""

    # Without a temperature, samples are split among these in turn. They are for each op, since a
    # larger graph has more choices to get wrong.
    sharpness_per_op: tuple[float, ...] = USUAL_SHARPNESS_PER_OP, 6, 60, 2
    # Over thousands of steps, the learned terms' small errors add up where transfers are free.
    # So one of the temperatures for bands leaves the choices to the policy's rule.
    banded_sharpness_per_op: tuple[float, ...] = 20, 1e4, 6, 60
    # Active search starts warm, since it must explore. Its chains take these in turn.
    active_sharpness_per_op: tuple[float, ...] = 1.0, 3.0
    active_batch: int = 32  # on a CPU, more steps gain more than larger ones
    accelerator_active_batch: int = 1024
    plain_share: float = 0.15  # of its time limit, for samples of the policy as it is
    resampled_warmth: float = 30  # resampling discards poor choices, so more variety pays
    resampled_above: int = 64  # padded ops. A shorter rollout gains little, and loses its variety.

    drawn_share: float = 0.5  # of `auto`'s samples. Local search gets the time of the rest.
    resampled_share: float = 0.25  # in its place, since resampling makes up for fewer
    accelerator_factor: int = 64  # until its lanes are full, more take no more launches
    shop_samples_per_second: int = 32  # of a time limit. Tabu search hardly depends on its start.

    starts_share: float = 0.6  # of a time limit, after which local search must be able to begin
    tidying_share: float = 0.05  # of it, for fewer hand-offs or less memory at the same makespan


SAMPLING = SamplingTuning()
