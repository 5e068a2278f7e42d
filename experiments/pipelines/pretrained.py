"""Trains a Hugging Face model on two gloo ranks: its losses, time and memory under a plan.

It downloads the model, and needs an idle machine.
"""

import copy
import dataclasses
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
import transformers

from experiments.harness import runs
from experiments.pipelines import contest, processes
from experiments.pipelines.models import TorchWorkload
from jaxsched import PipelinePlan, pytorch
from jaxsched.pipelines import hand_made, layers
from jaxsched.pipelines import plan as plans
from jaxsched.pipelines.costs import Cuts
from jaxsched.pipelines.layers import TIMES
from jaxsched.pipelines.replay import Replay
from jaxsched.pytorch.measuring import meters

_MODEL = "HuggingFaceTB/SmolLM2-135M"
_MICROBATCHES, _LEARNING_RATE, _HEADROOM = 4, 1e-4, 0.05
_KEPT_SHARE = 0.3  # of the memory between what recomputing all needs, and the unlimited plan
_COMPARED = (*TIMES, "activation_memory", "retained_memory", "weight_memory")


class Llama(NamedTuple):
    """A model that reads bytes, in the words of its configuration."""

    hidden_size: int
    intermediate_size: int
    num_attention_heads: int
    num_hidden_layers: int
    vocab_size: int = 256


@dataclasses.dataclass(frozen=True)
class Sizes:
    """How much to do."""

    model: str | Llama  # a name on the hub, or the shape of one with random weights
    tokens: int  # in a microbatch
    steps: int
    rounds: int


def main(run: runs.Run) -> None:
    """Runs the experiment."""
    tiny = Llama(64, 256, 2, 4)
    sizes = run.choose(smoke=Sizes(tiny, 32, 2, 2), cpu=Sizes(_MODEL, 128, 20, 15))
    # Recomputing matters where activations outweigh the weights.
    longer = run.choose(smoke=Sizes(tiny, 96, 1, 2), cpu=Sizes(Llama(192, 512, 3, 12), 512, 1, 9))
    results = run.remember("pretrained", processes.on_ranks, 2, train_and_race, sizes)
    results["tight"] = run.remember("pretrained_tight", processes.on_ranks, 2, recompute, longer)
    pairs = zip(results["losses"], results["plain losses"], strict=True)
    losses = {
        "first loss": f"{results['losses'][0]:.4f}",
        "last loss": f"{results['losses'][-1]:.4f}",
        "largest difference from one process": f"{max(abs(a - b) for a, b in pairs):.0e}",
    }
    estimates = {name: f"{ratio:.2f}" for name, ratio in results["estimated over profiled"].items()}
    limit = {"limit, MB": round(results["tight"]["limit"] / 1e6)}
    tight = [row | limit for row in contest.table(results["tight"]["race"])]
    run.publish("pretrained", results, contest.table(results["race"]), [losses], tight, [estimates])


def train_and_race(sizes: Sizes) -> dict[str, Any]:
    """Times the plan beside PyTorch's orders, and then trains under it and in one process."""
    workloads = _workloads(sizes)
    rows = contest.profile(workloads[0], repeats=max(sizes.rounds // 3, 1))
    ratios = _estimated_over_profiled(workloads[0], rows)
    best = contest.plan(workloads[0], rows, hardware=pytorch.measure_links())
    field = contest.field(workloads[0], best, seconds=sizes.rounds)
    race = contest.race(workloads[0], field, sizes.rounds)
    plain = copy.deepcopy(workloads[0].modules)
    losses = processes.gather(list(_train_under(field["ours"], workloads)))[
        field["ours"].devices[-1]
    ]
    torch.set_num_threads(2)  # the other rank has left
    expected = list(_train_alone(plain, workloads)) if torch.distributed.get_rank() == 0 else []
    return {
        "race": race,
        "losses": losses,
        "plain losses": expected,
        "estimated over profiled": ratios,
    }


def recompute(sizes: Sizes) -> dict[str, Any]:
    """Races a plan under a tight limit against 1F1B that recomputes every block."""
    workload, links = _workloads(sizes)[0], pytorch.measure_links()
    rows = contest.profile(workload, repeats=2)
    free = contest.plan(workload, rows, hardware=links)
    every = _recomputing_every_block(free)
    least, most = max(every.peak_memory), max(free.peak_memory)
    limit = (least + _KEPT_SHARE * max(most - least, 0)) / (1 - _HEADROOM)
    hardware = dataclasses.replace(links, memory=limit)
    ours = contest.plan(workload, rows, hardware=hardware, recompute=True, headroom=_HEADROOM)
    field = {"ours": ours, "1F1B, every block": every, "no limit": free}
    return {"limit": limit, "race": contest.race(workload, field, sizes.rounds)}


def _recomputing_every_block(plan: PipelinePlan) -> PipelinePlan:
    """Returns 1F1B with the cut that is then fastest."""
    table, count = layers.load(plan.layers), len(plan.layers)
    order = Replay(hand_made.one_forward_one_backward([0, 1], plan.microbatches))
    blocks = [0 < place < count - 1 for place in range(count)]
    cuts = (Cuts.single([first, count - first], blocks) for first in range(1, count))
    return min(
        (plans.make(table, plan.hardware, one, order, "1F1B") for one in cuts),
        key=lambda one: one.makespan,
    )


def _workloads(sizes: Sizes) -> list[TorchWorkload]:
    """Returns the model with each step's batch: paragraphs of the manual, cut and padded."""
    pages = sorted((Path(__file__).parents[2] / "docs").glob("*.md"))
    texts = [p for page in pages for p in page.read_text("utf-8").split("\n\n") if len(p) > 200]
    if isinstance(sizes.model, str):
        model = transformers.AutoModelForCausalLM.from_pretrained(sizes.model, dtype=torch.float32)
        encoded = transformers.AutoTokenizer.from_pretrained(sizes.model)(texts)["input_ids"]
    else:
        config = transformers.AutoConfig.for_model("llama", **sizes.model._asdict())
        model = transformers.AutoModelForCausalLM.from_config(config)
        encoded = [list(text.encode()[: len(text) % (2 * sizes.tokens) + 2]) for text in texts]
    rows = [(ids + [-100] * sizes.tokens)[: sizes.tokens] for ids in encoded]
    batches = torch.tensor(rows).split(_MICROBATCHES)[: sizes.steps]
    loss = pytorch.next_token_loss
    return [
        TorchWorkload(
            model.train(), ids.clamp(0), ids, loss, _MICROBATCHES, {"attention_mask": ids >= 0}
        )
        for ids in batches
    ]


def _train_under(plan: PipelinePlan, workloads: list[TorchWorkload]) -> Iterator[float]:
    rank = pytorch.Rank(plan, workloads[0].modules, pytorch.next_token_loss)
    optimiser = torch.optim.AdamW(rank.modules.parameters(), _LEARNING_RATE)
    for one in workloads:
        optimiser.zero_grad()
        losses = rank.step(one.inputs, one.target, **one.keywords)
        rank.clip_grad_norm_(1.0)
        optimiser.step()
        yield float(sum(losses)) / _MICROBATCHES


def _train_alone(model: Any, workloads: list[TorchWorkload]) -> Iterator[float]:
    """Uses the model's own loss, on the whole batch."""
    optimiser = torch.optim.AdamW(model.parameters(), _LEARNING_RATE)
    for one in workloads:
        optimiser.zero_grad()
        loss = model(one.inputs, labels=one.target, **one.keywords).loss
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        yield loss.item()


def _estimated_over_profiled(
    workload: TorchWorkload, rows: list[dict[str, Any]]
) -> dict[str, float]:
    """The rates are those of one large product and one large copy on this machine."""
    square, long, one = torch.ones(1024, 1024), torch.ones(2, 2**24), workload.microbatch()
    with torch.device("meta"):
        empty = transformers.AutoModelForCausalLM.from_config(workload.modules.config)
    estimated = pytorch.estimate_layers(
        empty,
        one.inputs,
        one.target,
        one.loss_fn,
        keywords=one.keywords,
        flops_per_second=2 * len(square) ** 3 / _seconds(lambda: square @ square),
        bytes_per_second=long.nbytes / _seconds(lambda: long[0].copy_(long[1])),
    )
    return {n: sum(row[n] for row in estimated) / sum(row[n] for row in rows) for n in _COMPARED}


def _seconds(work: Callable[[], Any]) -> float:
    def once() -> float:
        with meters.timed(torch.device("cpu")) as usage:
            work()
        return usage.seconds

    return statistics.median(once() for _ in range(9))


if __name__ == "__main__":
    runs.launch(main)
