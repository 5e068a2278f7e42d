"""JAX functions with parallel branches, and arguments for them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Tokens = Float[Array, "tokens width"]
_HEADS = 4


class Example(NamedTuple):
    """A function and its arguments."""

    fn: Callable[..., Any]
    args: tuple


def two_towers(width: int, depth: int = 2) -> Example:
    """The gradient of a contrastive loss between two transformer encoders."""
    draw = _drawer()

    def loss(towers: list, inputs: list[Tokens]) -> Float[Array, ""]:
        left, right = map(_encode, towers, inputs)
        return -jnp.trace(jax.nn.log_softmax(left @ right.T / width))

    shapes = [(width, width)] * 4 + [(width, 4 * width), (4 * width, width)]
    towers = [[[draw(*shape) for shape in shapes] for _ in range(depth)] for _ in range(2)]
    return Example(jax.grad(loss), (towers, [draw(width, width) for _ in towers]))


def experts(width: int) -> Example:
    """A dense mixture of six MLPs of unequal sizes."""
    draw = _drawer()

    def mixture(router: Array, mlps: list, tokens: Tokens) -> Tokens:
        shares = jax.nn.softmax(tokens @ router).T[..., None]
        outputs = (jax.nn.gelu(tokens @ up) @ down for up, down in mlps)
        return sum((share * output for share, output in zip(shares, outputs, strict=True)), tokens)

    mlps = [(draw(width, n * width), draw(n * width, width)) for n in (1, 2, 2, 3, 4, 6)]
    return Example(mixture, (draw(width, len(mlps)), mlps, draw(2 * width, width)))


def bidirectional_rnn(width: int) -> Example:
    """Two gated recurrent layers, each a loop, that read a sequence from either end."""
    draw = _drawer()

    def read(weights: Array, sequence: Array, reverse: bool) -> Array:
        def cell(state: Tokens, inputs: Tokens) -> tuple[Tokens, Tokens]:
            gate, fresh = jnp.split(jnp.concatenate([state, inputs], axis=1) @ weights, 2, axis=1)
            state += jax.nn.sigmoid(gate) * (jnp.tanh(fresh) - state)
            return state, state

        return jax.lax.scan(cell, jnp.zeros_like(sequence[0]), sequence, reverse=reverse)[1]

    def network(layers: list, sequence: Array) -> Array:
        for ahead, back in layers:
            sequence = read(ahead, sequence, False) + read(back, sequence, True)
        return sequence

    layers = [[draw(2 * width, 2 * width) for _ in range(2)] for _ in range(2)]
    return Example(network, (layers, draw(width // 2, 8, width)))


def gaussian_processes(width: int) -> Example:
    """The evidence and the predictions of Gaussian processes with four length scales."""
    draw = _drawer()

    def fit(distances: Array, labels: Array, length: float) -> tuple[Array, Array]:
        kernel = jnp.exp(-distances / length)
        factor = jnp.linalg.cholesky(kernel + jnp.eye(len(labels)))
        weights = jax.scipy.linalg.cho_solve((factor, True), labels)
        return -labels @ weights / 2 - jnp.log(jnp.diag(factor)).sum(), kernel @ weights

    def compare(points: Array, labels: Array) -> list:
        norms = jnp.square(points).sum(axis=1)
        distances = norms[:, None] + norms - 2 * points @ points.T
        return [fit(distances, labels, length) for length in (0.01, 0.03, 0.1, 0.3)]

    return Example(compare, (draw(4 * width, 16), draw(4 * width)))


def _encode(blocks: list, tokens: Tokens) -> Tokens:
    for query, key, value, output, up, down in blocks:
        normal = jax.nn.standardize(tokens)
        heads = ((normal @ w).reshape(len(tokens), _HEADS, -1) for w in (query, key, value))
        tokens += jax.nn.dot_product_attention(*heads).reshape(tokens.shape) @ output
        tokens += jax.nn.gelu(jax.nn.standardize(tokens) @ up) @ down
    return tokens


def _drawer() -> Callable[..., Array]:
    rng = np.random.default_rng(0)
    return lambda *shape: jnp.asarray(rng.normal(0, shape[0] ** -0.5, shape), jnp.float32)


EXAMPLES: dict[str, Callable[[int], Example]] = {
    "two towers": two_towers,
    "experts": experts,
    "bidirectional RNN": bidirectional_rnn,
    "Gaussian processes": gaussian_processes,
}
