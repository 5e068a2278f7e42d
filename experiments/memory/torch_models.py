"""Three kinds of PyTorch model with random weights, and what PyTorch itself measures of a call."""

from typing import Any, NamedTuple

import torch
import transformers
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from jaxsched.pytorch.measuring import meters


class ModelCall(NamedTuple):
    """A module and its keywords."""

    module: nn.Module
    keywords: dict[str, Any]

    def operations(self) -> int:
        """Returns PyTorch's count. It sees attention on a CPU only once that is written out."""
        with (
            torch.no_grad(),
            sdpa_kernel(SDPBackend.MATH),
            FlopCounterMode(display=False) as counter,
        ):
            self.module(**self.keywords)
        return counter.get_total_flops()

    def peak(self, exported: bool) -> int:
        """Returns the bytes of the weights and the inputs, and the most that a call allocates.

        An exported module frees each tensor after its last use. The module's own code may not.
        """
        given = [*self.module.parameters(), *self.module.buffers(), *self.keywords.values()]
        with torch.no_grad():
            run = (
                torch.export.export(self.module, (), self.keywords).module()
                if exported
                else self.module
            )
            with meters.weighed(torch.device("cpu")) as usage:
                run(**self.keywords)
        return usage.peak + sum(one.nbytes for one in given if isinstance(one, torch.Tensor))


def convolutional(width: int, depth: int, batch: int) -> ModelCall:
    """A ResNet, on images of 128 x 128."""
    sizes = {
        "embedding_size": width // 4,
        "hidden_sizes": [width, 2 * width],
        "depths": [depth] * 2,
    }
    module = transformers.ResNetModel(transformers.ResNetConfig(**sizes)).eval()
    return ModelCall(module, {"pixel_values": torch.zeros(batch, 3, 128, 128)})


def encoder(width: int, depth: int, batch: int) -> ModelCall:
    """BERT, on 256 tokens."""
    module = transformers.BertModel(transformers.BertConfig(**_transformer(width, depth))).eval()
    return ModelCall(module, {"input_ids": torch.zeros(batch, 256, dtype=torch.long)})


def decoder(width: int, depth: int, batch: int) -> ModelCall:
    """Llama with a tied embedding, on 256 tokens."""
    config = transformers.LlamaConfig(**_transformer(width, depth), tie_word_embeddings=True)
    tokens = torch.zeros(batch, 256, dtype=torch.long)
    return ModelCall(
        transformers.LlamaForCausalLM(config).eval(), {"input_ids": tokens, "use_cache": False}
    )


def _transformer(width: int, depth: int) -> dict[str, Any]:
    sizes = {"hidden_size": width, "intermediate_size": 4 * width, "vocab_size": 8 * width}
    return sizes | {"num_hidden_layers": depth, "num_attention_heads": width // 32}
