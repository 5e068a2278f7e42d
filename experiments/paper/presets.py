"""The paper's own training run."""

from jaxsched import ModelConfig, TrainConfig

NUM_DEVICES = 4
# The paper gives no size. This is the Topoformer's own (Gagrani et al., 2022).
PAPER_MODEL = ModelConfig("stepwise", layers=4, width=256, heads=10, head_size=64)


def paper_config(min_ops: int, max_ops: int) -> TrainConfig:
    """Returns the run of appendices C and E.1."""
    return TrainConfig(
        steps=20_000,
        model=PAPER_MODEL,
        graphs_per_step=1,
        trajectories=100,
        min_temperature=0.01,
        max_temperature=1.0,
        mix="proxy",
        min_ops=min_ops,
        max_ops=max_ops,
        num_devices=NUM_DEVICES,
    )
