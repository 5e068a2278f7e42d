"""Small models, with each habit that a pipeline could get wrong."""

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

WIDTH, VOCABULARY = 6, 40


class Odd(nn.Module):
    """Two linear layers and a gain, wired by `kind`."""

    def __init__(self, kind):
        super().__init__()
        self.kind, self.gain = kind, nn.Parameter(torch.rand(WIDTH))
        self.a, self.b = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x, scale=None):
        match self.kind:
            case "reused weights":
                return self.a(self.b(self.a(x).tanh()) * self.b.bias)
            case "adapter":
                return self.a(x) + self.b(x * self.gain)
            case "detached":
                return self.a(x.detach())
            case "hooked":
                y = self.a(x)
                if y.requires_grad:
                    y.register_hook(lambda slope: 3 * slope)
                return y.tanh()
            case "checkpointed":
                return checkpoint(lambda y: self.a(y).tanh(), x, use_reentrant=False)
            case "counts its calls":
                self.calls = self.calls + 1
                return self.a(x) / self.calls
            case "transposed":
                return (self.a.weight @ x.T).T
            case "keyword":
                return self.a(x) * scale


class Fork(nn.Module):
    def __init__(self):
        super().__init__()
        self.a, self.table = nn.Linear(WIDTH, WIDTH), nn.Parameter(torch.randn(WIDTH))

    def forward(self, x):
        return {"both": (x, self.a(x)), "mask": x > 0, "bias": self.table.exp(), "none": None}


class Join(nn.Module):
    def forward(self, parts):
        return parts["both"][0] * parts["mask"] + parts["both"][1] + parts["bias"]


KINDS = [
    *("reused weights", "adapter", "detached", "hooked", "checkpointed", "counts its calls"),
    *("transposed", "keyword", "batch norm", "in place", "several tensors", "tied", "tied"),
]


def random_layers(rng):
    """Returns a list of layers that ends in a trainable one."""
    layers, tied = [], nn.Linear(WIDTH, WIDTH)
    for kind in rng.choice(KINDS, 5):
        linear = nn.Linear(WIDTH, WIDTH)
        linear.weight = tied.weight if kind == "tied" else linear.weight
        new = {
            "tied": [linear],
            "batch norm": [linear, nn.BatchNorm1d(WIDTH)],
            "in place": [linear, nn.ReLU(inplace=True)],
            "several tensors": [Fork(), Join()],
        }.get(kind, [Odd(kind)])
        layers += [layer.requires_grad_(bool(rng.random() < 0.7)) for layer in new]
    return [*layers, Odd("keyword")]


def language_model(family):
    import transformers

    sizes = {
        "vocab_size": VOCABULARY,
        "hidden_size": 16,
        "num_hidden_layers": 3,
        "num_attention_heads": 2,
    }
    own = {
        "llama": {"intermediate_size": 24, "num_key_value_heads": 1, "tie_word_embeddings": True},
        "gemma2": {
            "intermediate_size": 24,
            "num_key_value_heads": 1,
            "head_dim": 8,
            "sliding_window": 3,
        },
        "gpt2": {"resid_pdrop": 0, "embd_pdrop": 0, "attn_pdrop": 0},
        "opt": {"ffn_dim": 24, "word_embed_proj_dim": 8, "dropout": 0},
        "bloom": {},
    }[family]
    config = transformers.AutoConfig.for_model(family, **sizes, **own)
    return transformers.AutoModelForCausalLM.from_config(config)
