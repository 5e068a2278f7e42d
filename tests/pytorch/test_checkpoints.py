"""What ranks load and save."""

import copy
import gc
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoints
from torch import nn
from torch.nn.functional import mse_loss
from torch.testing import assert_close

from jaxsched import InputError, pytorch
from tests.pytorch import models
from tests.pytorch.in_ranks import (
    assert_same_gradients,
    batch,
    in_ranks,
    linears,
    plan_for,
    random_plan,
    whole_state,
)
from tests.pytorch.models import VOCABULARY


@in_ranks
def test_a_distributed_checkpoint_loads_into_the_plain_model(tmp_path):
    model, other, folder = linears(), linears(), tmp_path
    rank = pytorch.Rank(plan_for(model, laps=2), model, mse_loss)
    checkpoints.save(rank.modules.state_dict(), checkpoint_id=folder)
    checkpoints.load(other.state_dict(), checkpoint_id=folder)
    assert_close(other.state_dict(), model.state_dict())


@in_ranks
def test_own_layers_suffice_and_a_state_saved_by_stage_loads():
    model, (inputs, target) = linears(), batch()
    plain, plan = copy.deepcopy(model), plan_for(model, laps=2)
    own = [
        [model[int(name)] for name in names]
        for names, home in zip(plan.stages, plan.devices, strict=True)
        if home == dist.get_rank()
    ]
    rank = pytorch.Rank(
        plan,
        {name: layer for name, layer in model.named_children() if layer in own[0] + own[1]},
        mse_loss,
    )
    outputs = rank.schedule.step(*[inputs] * (dist.get_rank() == 0), target=target)
    assert_close(outputs, plain(inputs) if dist.get_rank() == plan.devices[-1] else None)
    mse_loss(plain(inputs), target).backward()
    assert_same_gradients(rank, plain)
    saved = nn.ModuleList(nn.Sequential(*stage) for stage in own).state_dict()
    rank.modules.load_state_dict({key: torch.ones_like(value) for key, value in saved.items()})
    assert all((weight == 1).all() for weight in rank.modules.parameters())


def saved_by_one(model, folder):
    if dist.get_rank() == 0:
        model.save_pretrained(folder, max_shard_size="4KB")
    dist.barrier()
    with torch.device("meta"):
        return type(model)(model.config)


@pytest.mark.parametrize("family", ["llama", "gemma2", "gpt2", "opt"])
@in_ranks
def test_a_rank_loads_only_its_part_of_a_checkpoint(family, tmp_path):
    plain, tokens = models.language_model(family), torch.randint(2, VOCABULARY, (6, 5))
    model = saved_by_one(plain, tmp_path)
    plan = random_plan(list(pytorch.by_blocks(plain).layers), np.random.default_rng(0), laps=1)
    with pytest.raises(InputError, match="no folder with a model"):
        pytorch.Rank(plan, model, pytorch.next_token_loss, pretrained=tmp_path / "none")
    rank = pytorch.Rank(plan, model, pytorch.next_token_loss, pretrained=tmp_path)
    assert {w for w in model.parameters() if not w.is_meta} == set(rank.modules.parameters())
    rank.step(tokens, tokens)
    plain(tokens, labels=tokens).loss.backward()
    assert_same_gradients(rank, plain)


@in_ranks
def test_training_resumes_under_another_plan_with_tied_weights(tmp_path):
    plain, tokens = models.language_model("llama"), torch.randint(2, VOCABULARY, (4, 6, 5))
    names, expected = list(pytorch.by_blocks(plain).layers), torch.optim.AdamW(plain.parameters())
    ties_on_one_rank = set()
    for number in range(4):
        plan = random_plan(names, np.random.default_rng(number), laps=1 + number % 2)
        ties_on_one_rank.add(plan.devices[0] == plan.devices[-1])
        model = models.language_model("llama") if number else copy.deepcopy(plain)
        rank = pytorch.Rank(plan, model, pytorch.next_token_loss)
        optimiser = torch.optim.AdamW(rank.modules.parameters(), lr=1 if number else 1e-3)
        if number:
            rank.load(tmp_path / str(number - 1), optimiser)
        rank.step(tokens[number], tokens[number])
        plain(tokens[number], labels=tokens[number]).loss.backward()
        for one in (optimiser, expected):
            one.step()
            one.zero_grad()
        assert_close(whole_state(rank), dict(plain.state_dict()), atol=1e-5, rtol=0)
        rank.save(tmp_path / str(number), optimiser)
    assert ties_on_one_rank == {True, False}
    with pytest.raises(InputError, match="a checkpoint already"):
        rank.save(tmp_path / "0")
    with pytest.raises(InputError, match="cannot load: Missing key"):
        pytorch.Rank(plan_for("abcd"), linears(), mse_loss).load(tmp_path / "0")


@in_ranks
def test_a_checkpoint_of_version_1_loads():
    model = nn.Sequential(nn.Linear(1, 1, bias=False), nn.Linear(1, 1, bias=False))
    rank = pytorch.Rank(plan_for(model), model, mse_loss)
    optimiser = torch.optim.SGD(rank.modules.parameters())
    rank.load(Path(__file__).parent / "checkpoint_v1", optimiser)
    (weight,), (group,) = rank.modules.parameters(), optimiser.param_groups
    # From weights of 1, one step on an input of 1 and a target of 0 has gradients of 2.
    assert (weight.item(), optimiser.state[weight]["momentum_buffer"].item()) == (0.5, 2)
    assert (group["lr"], group["momentum"]) == (0.25, 0.9)


@in_ranks
def test_other_ranks_layers_go_with_the_model():
    model, tokens = models.language_model("llama"), torch.randint(2, VOCABULARY, (6, 5))
    plain = copy.deepcopy(model)
    plan = random_plan(list(pytorch.by_blocks(plain).layers), np.random.default_rng(0), laps=1)
    rank = pytorch.Rank(plan, model, pytorch.next_token_loss)
    weights = list(map(weakref.ref, model.parameters()))
    del model
    gc.collect()
    assert {one() for one in weights} - {None} == set(rank.modules.parameters())
    assert len(weights) > len(list(rank.modules.parameters()))
    rank.step(tokens, tokens)
    plain(tokens, labels=tokens).loss.backward()
    assert_same_gradients(rank, plain)
