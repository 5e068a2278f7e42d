"""Real computation graphs: the architectures in the onnx wheel, and traced Flax models."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

import jaxsched
from experiments.harness.functions import Example
from jaxsched import Graph
from jaxsched.utils.errors import require

Images = Float[Array, "batch height width channels"]
Tokens = Float[Array, "tokens width"]


class UNet(nnx.Module):
    """Three levels, with skip connections."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        conv = functools.partial(nnx.Conv, kernel_size=(3, 3), use_bias=False, rngs=rngs)
        self.down = nnx.List([conv(*sizes) for sizes in ((8, 16), (16, 32), (32, 64))])
        self.up = nnx.List([conv(*sizes) for sizes in ((64 + 32, 32), (32 + 16, 16))])

    def __call__(self, images: Images) -> Images:
        skips = [jax.nn.relu(self.down[0](images))]
        for conv in self.down[1:]:
            skips.append(jax.nn.relu(conv(nnx.avg_pool(skips[-1], (2, 2), (2, 2)))))
        images = skips.pop()
        for conv in self.up:
            enlarged = jnp.repeat(jnp.repeat(images, 2, axis=1), 2, axis=2)
            images = jax.nn.relu(conv(jnp.concatenate([enlarged, skips.pop()], axis=-1)))
        return images


class TransformerBlock(nnx.Module):
    """Attention and an MLP, each written as the separate shards that tensor parallelism runs."""

    def __init__(self, rngs: nnx.Rngs, shards: int, width: int = 256) -> None:
        linear = functools.partial(nnx.Linear, use_bias=False, rngs=rngs)
        self.attention = nnx.List(
            [
                nnx.List([*(linear(width, 64) for _ in range(3)), linear(64, width)])
                for _ in range(shards)
            ]
        )
        self.mlp = nnx.List(
            [nnx.List([linear(width, 128), linear(128, width)]) for _ in range(shards)]
        )

    def __call__(self, tokens: Tokens) -> Tokens:
        heads = []
        for query, key, value, output in self.attention:
            weights = jnp.exp(jnp.einsum("qd,kd->qk", query(tokens), key(tokens)))
            heads.append(output(weights @ value(tokens) / weights.sum(axis=1, keepdims=True)))
        tokens = sum(heads, tokens)
        return sum((down(jax.nn.relu(up(tokens))) for up, down in self.mlp), tokens)


class Experts(nnx.Module):
    """A dense mixture of MLPs of unequal sizes."""

    def __init__(self, rngs: nnx.Rngs, sizes: tuple[int, ...], width: int = 256) -> None:
        self.experts = nnx.List(
            [
                nnx.Sequential(
                    nnx.Linear(width, size, rngs=rngs), jnp.tanh, nnx.Linear(size, width, rngs=rngs)
                )
                for size in sizes
            ]
        )

    def __call__(self, tokens: Tokens) -> Tokens:
        return sum((expert(tokens) for expert in self.experts), tokens)


def _function(
    build: Callable[[nnx.Rngs], nnx.Module], shape: tuple[int, ...], train: bool = False
) -> Example:
    definition, params = nnx.split(nnx.eval_shape(lambda: build(nnx.Rngs(0))))

    def forward(params: Any, inputs: Array) -> Array:
        return nnx.merge(definition, params)(inputs)

    def train_step(params: Any, inputs: Array) -> Any:
        gradients = jax.grad(lambda p: jnp.mean(jnp.square(forward(p, inputs))))(params)
        return jax.tree.map(lambda value, gradient: value - 0.01 * gradient, params, gradients)

    inputs = jax.ShapeDtypeStruct(shape, jnp.float32)
    return Example(train_step if train else forward, (params, inputs))


def onnx_path(name: str) -> Path:
    """Returns one of the architectures that the onnx wheel ships."""
    return Path(
        require("onnx", "onnx").__path__[0], "backend/test/data/light", f"light_{name}.onnx"
    )


_IMAGES, _TOKENS = (1, 64, 64, 8), (128, 256)
FLAX_MODELS: dict[str, Callable[[], Example]] = {
    "unet": lambda: _function(UNet, _IMAGES),
    "unet_training": lambda: _function(UNet, _IMAGES, train=True),
    "transformer": lambda: _function(lambda rngs: TransformerBlock(rngs, 5), _TOKENS),
    "transformer_training": lambda: _function(
        lambda rngs: TransformerBlock(rngs, 2), _TOKENS, train=True
    ),
    "experts": lambda: _function(
        lambda rngs: Experts(rngs, (64, 96, 128, 160, 192, 256, 320, 384, 448)), _TOKENS
    ),
    "experts_training": lambda: _function(
        lambda rngs: Experts(rngs, (128, 192, 256, 320)), _TOKENS, train=True
    ),
}
SINGLE = "transformer"
TRAINING = (
    "resnet50",
    "inception_v2",
    "shufflenet",
    "bvlc_alexnet",
    "densenet121",
    "unet",
    "transformer",
    "experts_training",
)
UNSEEN = ("squeezenet", "unet_training", "transformer_training", "experts")


@functools.cache
def load(name: str) -> Graph:
    """Returns a network's graph, with the estimated costs of `docs/formats.md`."""
    if name in FLAX_MODELS:
        fn, args = FLAX_MODELS[name]()
        return Graph.from_jax(fn, *args)
    with warnings.catch_warnings(action="ignore"):  # Dropout's unused mask has no shape
        return jaxsched.load_graph(onnx_path(name))
