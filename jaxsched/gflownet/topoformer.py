"""The Topoformer encoder, conditioned by FiLM (section 3.3 and appendix D of the paper)."""

import chex
import jax
import jax.numpy as jnp
from flax import nnx
from jax import lax
from jaxtyping import Array, Float, Int8

from jaxsched.gflownet.layouts.interface import ALL, Index
from jaxsched.gflownet.policies.config import ModelConfig
from jaxsched.problem.topology import NUM_MASKS
from jaxsched.runtime import settings

# Larger graphs attend this many queries at a time, which keeps memory linear in their size.
_QUERY_BLOCK = 128
_EXCLUDED = -1e30  # not -inf, since a row of a mask may be empty


def masked_attention(
    query: Float[Array, "queries masks heads size"],
    key: Float[Array, "ops masks heads size"],
    value: Float[Array, "ops masks heads size"],
    relations: Int8[Array, "queries ops"],
) -> Float[Array, "queries masks heads size"]:
    """Attends within each mask. A query whose row of a mask is empty gets zeros from it."""
    mask = (relations == jnp.arange(NUM_MASKS, dtype=jnp.int8)[:, None, None])[:, None]
    scores = jnp.einsum("qmhs,kmhs->mhqk", query * query.shape[-1] ** -0.5, key)
    scores += jnp.where(mask, 0, jnp.float32(_EXCLUDED))  # shared by a batch, unlike a select
    weights = jnp.exp(scores - lax.stop_gradient(jnp.max(scores, axis=-1, keepdims=True)))
    scale = jnp.any(mask, axis=-1) / jnp.sum(weights, axis=-1)
    return (jnp.einsum("mhqk,kmhs->mhqs", weights, value) * scale[..., None]).transpose(2, 0, 1, 3)


class Mlp(nnx.Module):
    """Two linear layers with a ReLU between them."""

    def __init__(
        self, inputs: int, hidden: int, outputs: int, *, starts_at_zero: bool = True, rngs: nnx.Rngs
    ) -> None:
        initial = nnx.initializers.zeros if starts_at_zero else nnx.initializers.lecun_normal()
        self.hidden = nnx.Linear(inputs, hidden, rngs=rngs)
        self.output = nnx.Linear(hidden, outputs, kernel_init=initial, rngs=rngs)

    def __call__(
        self, inputs: Float[Array, "... inputs"], bias: Float[Array, "... hidden"] | float = 0.0
    ) -> Float[Array, "... outputs"]:
        return self.output(jax.nn.relu(self.hidden(inputs) + bias))


class Film(nnx.Module):
    """`lin_scale(e) * lin(h) + lin_shift(e)` (equation 9)."""

    def __init__(self, width: int, outputs: int, *, rngs: nnx.Rngs) -> None:
        self.linear = nnx.Linear(width, outputs, rngs=rngs)
        self.scale = nnx.Linear(width, outputs, bias_init=nnx.initializers.ones, rngs=rngs)
        self.shift = nnx.Linear(width, outputs, rngs=rngs)

    def __call__(
        self, hidden: Float[Array, "ops width"], condition: Float[Array, "width"]
    ) -> Float[Array, "ops outputs"]:
        return self.scale(condition) * self.linear(hidden) + self.shift(condition)


class Layer(nnx.Module):
    """Masked attention, then a conditioned MLP, each normalised first and added back."""

    def __init__(self, config: ModelConfig, *, rngs: nnx.Rngs) -> None:
        self.head_shape = (NUM_MASKS, config.heads, config.head_size)
        width, all_heads = config.width, NUM_MASKS * config.heads * config.head_size
        self.attention_norm = nnx.LayerNorm(width, rngs=rngs)
        self.project = nnx.Linear(width, 3 * all_heads, rngs=rngs)
        self.combine = nnx.Linear(all_heads, width, rngs=rngs)
        self.mlp_norm = nnx.LayerNorm(width, rngs=rngs)
        self.expand = Film(width, 2 * width, rngs=rngs)
        self.contract = nnx.Linear(2 * width, width, rngs=rngs)

    def __call__(
        self,
        hidden: Float[Array, "ops width"],
        relations: Int8[Array, "ops ops"],
        condition: Float[Array, "width"],
        only: Index = ALL,
    ) -> Float[Array, "queries width"]:
        projected = self.project(self.attention_norm(hidden)).reshape(-1, 3, *self.head_shape)
        query, key, value = jnp.unstack(projected, axis=1)
        hidden, query, relations = hidden[only], query[only], jnp.asarray(relations)[only]
        if len(query) <= 2 * _QUERY_BLOCK:
            attended = masked_attention(query, key, value, relations)
        else:
            attended = lax.map(
                jax.checkpoint(lambda row: masked_attention(row[0], key, value, row[1])),
                (query[:, None], relations[:, None]),
                batch_size=_QUERY_BLOCK,
            )
        hidden += self.combine(attended.reshape(len(hidden), -1))
        return hidden + self.contract(jax.nn.relu(self.expand(self.mlp_norm(hidden), condition)))


class Topoformer(nnx.Module):
    """Embeds each op from its features, its relations to the others and a global condition.

    Each layer is `h += attention(norm(h))` and then `h += mlp(norm(h), e)` (appendix D). Attention
    has its own heads for each of seven masks: the edges of the transitive reduction, the other
    edges, the rest of the transitive closure, those three reversed, and unrelated pairs. The MLP's
    first layer is conditioned by FiLM: `scale(e) * linear(h) + shift(e)` (equation 9).

    >>> from jaxsched import Graph, functional
    >>> problem = functional.pad(Graph({"a": 1, "b": 3}, [("a", "b")]), num_devices=2)
    >>> encoder = Topoformer(ModelConfig(width=8), features=1, conditions=1, rngs=nnx.Rngs(0))
    >>> condition = encoder.condition(jnp.log(jnp.array([0.1])))
    >>> encoder(problem.runtime[:, None], problem.relations, condition).shape
    (2, 8)

    Args:
      config: Its `layers`, `width`, `heads` and `head_size` are used.
      features: The number of inputs for each op.
      conditions: The number of global inputs. The paper has one, the log temperature.
      rngs: Draws the initial weights.
    """

    def __init__(
        self, config: ModelConfig, features: int, conditions: int, *, rngs: nnx.Rngs
    ) -> None:
        self.condition_in = nnx.Linear(conditions, config.width, rngs=rngs)
        self.condition_out = nnx.Linear(config.width, config.width, rngs=rngs)
        self.embed = nnx.Linear(features, config.width, rngs=rngs)
        self.layers = nnx.List([Layer(config, rngs=rngs) for _ in range(config.layers)])

    @settings.usual_promotion()
    def condition(self, conditions: Float[Array, "conditions"]) -> Float[Array, "width"]:
        """Returns the embedding `e` of the global inputs, which every layer shares."""
        chex.assert_shape(conditions, (self.condition_in.in_features,))
        return jax.nn.relu(self.condition_out(jax.nn.relu(self.condition_in(conditions))))

    @settings.usual_promotion()
    def __call__(
        self,
        features: Float[Array, "ops features"],
        relations: Int8[Array, "ops ops"],
        condition: Float[Array, "width"],
        *,
        only: Index = ALL,
    ) -> Float[Array, "queries width"]:
        """Returns each op's embedding, given `problem.relations` and the embedded condition.

        With op numbers as `only`, it returns just theirs, which spares most of the last layer.
        """
        chex.assert_shape(features, (len(relations), self.embed.in_features))
        chex.assert_shape(relations, (len(features), len(features)))
        chex.assert_shape(condition, (self.embed.out_features,))
        hidden = self.embed(features)
        *earlier, last = self.layers
        for layer in earlier:
            hidden = layer(hidden, relations, condition)
        return last(hidden, relations, condition, only)
