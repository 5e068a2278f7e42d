"""Two replicas of two ranks, each of which compares itself with one process on the whole batch."""

import copy
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.tensor import DTensor
from torch.testing import assert_close

from jaxsched import InputError, pytorch
from jaxsched.pytorch.running import shards
from tests.pytorch import models
from tests.pytorch.in_ranks import MICROBATCHES, assert_same_gradients, random_plan


def train_a_tied_model_on_padded_batches(folder, shard):
    mesh = dist.init_device_mesh("cpu", (2, 2), mesh_dim_names=("data", "pipeline"))
    groups = {"group": mesh.get_group("pipeline"), "data_parallel": mesh["data"]}
    replica = mesh["data"].get_local_rank()
    torch.manual_seed(0)
    plain = models.language_model("llama")
    model = models.language_model("llama") if replica else copy.deepcopy(plain)
    names, rng = list(pytorch.by_blocks(model).layers), np.random.default_rng(0)
    plan = random_plan(names, rng, laps=1)
    rank = pytorch.Rank(plan, model, pytorch.next_token_loss, shard=shard, **groups)
    assert {isinstance(w, DTensor) for w in rank.modules.parameters()} == {shard}
    for keywords in ({}, {"num_items_in_batch": 90}):  # their gradients add up
        tokens = torch.tensor(rng.integers(2, models.VOCABULARY, (12, 7)))
        labels = tokens.masked_fill(
            torch.arange(7) > torch.tensor(rng.integers(7, size=(12, 1))), -100
        )
        expected = plain(tokens, labels=labels, **keywords).loss
        expected.backward()
        losses = rank.step(tokens.chunk(2)[replica], labels.chunk(2)[replica], **keywords)
        total = sum(losses, torch.zeros(())) / (2 * MICROBATCHES)
        dist.all_reduce(total)
        assert_close([total, rank.loss], [expected] * 2)
        assert_same_gradients(rank, plain)
    assert_close(rank.clip_grad_norm_(0.1), nn.utils.clip_grad_norm_(plain.parameters(), 0.1))
    rank.step(*[tokens[:7].split(5)[replica]] * 2)  # a last batch, of five rows and two
    plain(tokens[:7], labels=tokens[:7]).loss.backward()
    assert_same_gradients(rank, plain)
    rank.evaluate(tokens, tokens)
    assert_close(rank.loss, plain(tokens, labels=tokens).loss)
    resume_with_the_other_kind(rank, plain, folder, shard=not shard, **groups)
    model = models.language_model("llama")
    with pytest.raises(InputError, match="must share only this rank"):
        pytorch.Rank(
            plan, model, pytorch.next_token_loss, **groups | {"data_parallel": groups["group"]}
        )


def resume_with_the_other_kind(rank, plain, folder, **options):
    """Under another plan too. A second step with momentum then agrees only if its state came."""
    first, expected = (torch.optim.SGD(one.parameters(), 0.1, 0.9) for one in (rank.modules, plain))
    first.step()
    expected.step()
    expected.zero_grad()
    rank.save(folder, first)
    model, tokens = models.language_model("llama"), torch.arange(42).reshape(6, 7) % 9 + 2
    plan = random_plan(list(pytorch.by_blocks(model).layers), np.random.default_rng(1), laps=2)
    scaler = torch.GradScaler("cpu")
    other = pytorch.Rank(plan, model, pytorch.next_token_loss, scaler=scaler, **options)
    second = torch.optim.SGD(other.modules.parameters(), 1)
    other.load(folder, second)
    other.step(tokens, tokens)
    scaler.step(second)
    plain(tokens, labels=tokens).loss.backward()
    expected.step()
    for name, weight in other.modules.named_parameters():
        assert_close(shards.whole(weight), plain.get_parameter(name))


@pytest.mark.slow
def test_replicas_get_one_processs_gradients(on_four_ranks, tmp_path):
    for shard in (False, True):
        on_four_ranks(train_a_tied_model_on_padded_batches, tmp_path / str(shard), shard)


@pytest.mark.slow
def test_the_example_has_one_processs_losses(tmp_path):
    torch.manual_seed(0)
    plain, expected = models.language_model("llama"), []
    plain.save_pretrained(tmp_path / "model")
    script = Path(__file__).parents[2] / "examples/train_pipeline.py"
    rendezvous = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=4", *rendezvous]
    printed = subprocess.check_output(
        [*torchrun, script, tmp_path / "run", tmp_path / "model"],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
        text=True,
    )
    ids = torch.randint(models.VOCABULARY, (8, 16), generator=torch.Generator().manual_seed(0))
    optimiser = torch.optim.AdamW(plain.parameters(), lr=1e-4)
    for _ in range(4):
        expected.append(plain(ids, labels=ids).loss)
        expected[-1].backward()
        nn.utils.clip_grad_norm_(plain.parameters(), 1.0)
        optimiser.step()
        optimiser.zero_grad()
    found = torch.tensor([float(line.split()[-1]) for line in printed.splitlines()])
    assert_close(found, torch.stack(expected), atol=5e-4, rtol=0)  # the example has bfloat16
