"""Each rank compares what it holds with a plain model in its own process."""

import copy
import functools

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.nn.functional import cross_entropy, mse_loss
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from jaxsched import InputError, pytorch
from jaxsched.pytorch.measuring import meters
from tests.pytorch import models
from tests.pytorch.in_ranks import (
    MICROBATCHES,
    assert_same_gradients,
    batch,
    in_ranks,
    linears,
    plan_for,
    random_plan,
    whole_state,
)
from tests.pytorch.models import VOCABULARY, WIDTH


@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[pytest.mark.slow] * (n >= 20)) for n in range(60)]
)
@in_ranks
def test_random_models_under_random_plans_get_one_processs_gradients_and_state(seed):
    rng = np.random.default_rng(seed)
    ours = nn.ModuleList(models.random_layers(rng)).double()
    plain = copy.deepcopy(ours)
    rank = pytorch.Rank(random_plan(list(ours._modules), rng), ours, mse_loss)
    optimisers = [
        torch.optim.SGD([nn.Parameter(), *m.parameters()], 0.01, weight_decay=1)
        for m in (rank.modules, plain)
    ]
    for step, rows in enumerate([9, 12, 9, 9]):
        inputs, target, scale = torch.randn(3, rows, WIDTH).double()
        losses, expected = rank.step(inputs, target, scale=scale), []
        for x, y, own in zip(
            *(t.chunk(MICROBATCHES) for t in (inputs, target, scale)), strict=True
        ):
            for layer in plain:
                x = layer(x, own) if isinstance(layer, models.Odd) else layer(x)
            expected.append(mse_loss(x, y))
            (expected[-1] / MICROBATCHES).backward()
        assert_close(losses, expected if losses else [])
        assert_same_gradients(rank, plain)
        if step % 2:
            norm = nn.utils.clip_grad_norm_(plain.parameters(), 0.1)
            assert_close(rank.clip_grad_norm_(0.1), norm.float())
            for optimiser in optimisers:
                optimiser.step()
                optimiser.zero_grad()
    assert_close(whole_state(rank), dict(plain.state_dict()))


@pytest.mark.parametrize("family", ["llama", "gemma2", "gpt2", "opt", "bloom"])
@in_ranks
def test_a_language_model_trains_as_it_comes_on_padded_batches(family):
    model = models.language_model(family)
    plain, names = copy.deepcopy(model), list(pytorch.by_blocks(model).layers)
    rank = pytorch.Rank(
        random_plan(names, np.random.default_rng(len(family))), model, pytorch.next_token_loss
    )
    for lengths in ([7, 7, 3, 6, 1, 1], [5, 2, 4, 5, 5, 3]):
        tokens = torch.randint(2, VOCABULARY, (6, max(lengths)))
        keywords = {
            "attention_mask": (torch.arange(max(lengths)) < torch.tensor(lengths)[:, None]).long()
        }
        labels = tokens.masked_fill(keywords["attention_mask"] == 0, -100)
        expected = plain(tokens, labels=labels, **keywords).loss
        expected.backward()
        for run in (rank.evaluate, rank.step):
            if losses := run(tokens, labels, **keywords):
                assert_close(sum(losses) / MICROBATCHES, expected)
        assert_same_gradients(rank, plain)
    assert_close(whole_state(rank), dict(plain.state_dict()))


@in_ranks
def test_evaluating_and_racing_leave_no_trace():
    model = nn.Sequential(*linears(2), nn.BatchNorm1d(WIDTH), nn.Dropout())
    plain, (inputs, target), state = copy.deepcopy(model).eval(), batch(), torch.get_rng_state()
    candidates = [plan_for(model, seed, laps=2) for seed in range(2)]
    assert (
        pytorch.fastest_plan(candidates, model, mse_loss, inputs, target, seconds=0) in candidates
    )
    if losses := pytorch.Rank(candidates[0], model, mse_loss).evaluate(inputs, target):
        assert_close(sum(losses) / MICROBATCHES, mse_loss(plain(inputs), target))
    assert_close(model.state_dict(), plain.state_dict())
    assert torch.equal(state, torch.get_rng_state()) and all(m.training for m in model.modules())
    assert all(weight.grad is None for weight in model.parameters())


@in_ranks
def test_recomputed_layers_repeat_their_dropout_and_keep_less():
    model = nn.Sequential(*(nn.Sequential(*linears(8), nn.Dropout()) for _ in range(4)))
    data, found = batch(600), []
    for share in (0, 1):
        own = copy.deepcopy(model)
        rank = pytorch.Rank(plan_for(own, recomputes=share, splits=-1), own, mse_loss)
        torch.manual_seed(1)
        with meters.weighed(torch.device("cpu")) as usage:
            rank.step(*data)
        found.append(([weight.grad for weight in rank.modules.parameters()], usage.peak))
    assert_close(found[0][0], found[1][0])
    peaks = torch.tensor([peak for _, peak in found])
    dist.all_reduce(peaks)
    assert peaks[1] < 0.8 * peaks[0]


@in_ranks
def test_the_first_step_of_a_plan_that_recomputes_needs_no_more_than_later_ones():
    model = nn.Sequential(*(nn.Sequential(*[nn.Tanh()] * 40, *linears(1)) for _ in range(12)))
    plan = plan_for(model, recomputes=1, splits=-1)
    rank, data, peaks = pytorch.Rank(plan, model, mse_loss), batch(600), []
    for _ in range(2):
        with meters.weighed(torch.device("cpu")) as usage:
            rank.step(*data)
        peaks.append(usage.peak)
    assert peaks[0] < 1.4 * peaks[1]


@in_ranks
def test_layers_that_others_replicate_or_shard_are_refused():
    mesh = dist.init_device_mesh("cpu", (2, 1), mesh_dim_names=("pipeline", "data"))
    data, options = mesh.get_group("data"), {"group": mesh.get_group("pipeline")}

    def step(model, wrap_later=lambda rank: None):
        rank = pytorch.Rank(plan_for(model), list(model), mse_loss, **options)
        wrapper = wrap_later(rank)
        return rank.step(*batch()), wrapper

    def with_first(wrap):
        model = linears()
        model[0] = wrap(model[0])
        return model

    replicated = functools.partial(DistributedDataParallel, process_group=data)
    sharded = functools.partial(fully_shard, mesh=mesh["data"])
    for attempt in (
        lambda: step(with_first(sharded)),
        lambda: step(with_first(replicated)),
        lambda: step(linears(), lambda rank: replicated(rank.modules)),
        lambda: pytorch.Rank(plan_for("abcd"), sharded(linears()), mse_loss, **options),
    ):
        with pytest.raises(InputError, match="the replicas as data_parallel"):
            attempt()


@in_ranks
def test_steps_in_one_autocast_block_are_those_of_one_process():
    model = nn.Sequential(*(InFloat32(WIDTH, WIDTH) for _ in range(4)))
    plain, rank = copy.deepcopy(model), pytorch.Rank(plan_for(model), model, mse_loss)
    batches = [scale * batch() for scale in (1, 4)]
    with torch.autocast("cpu", torch.bfloat16):
        found = [rank.step(*data) for data in batches]
    for losses, data in zip(found, batches, strict=True):
        for number, (inputs, target) in enumerate(data.chunk(MICROBATCHES, dim=1)):
            with torch.autocast("cpu", torch.bfloat16):
                expected = mse_loss(plain(inputs), target)
            (expected / MICROBATCHES).backward()
            assert_close(losses[number : number + 1], [expected] if losses else [])
    assert_same_gradients(rank, plain)


class InFloat32(nn.Linear):
    """One product under autocast, and one that must keep its precision in the backward too."""

    def forward(self, inputs):
        hidden = super().forward(inputs).float()
        with torch.autocast("cpu", enabled=False):
            return hidden @ self.weight


@in_ranks
def test_a_language_models_keywords_are_obeyed_or_refused():
    model, tokens = models.language_model("llama"), torch.randint(2, VOCABULARY, (6, 5))
    plain, names = copy.deepcopy(model), list(pytorch.by_blocks(model).layers)
    plan = random_plan(names, np.random.default_rng(0), laps=1)
    rank = pytorch.Rank(plan, model, pytorch.next_token_loss)
    for name, value in {
        "labels": tokens + 1,
        "shift_labels": tokens,
        "output_router_logits": True,
    }.items():
        with pytest.raises(InputError, match=f"the keyword {name}"):
            rank.step(tokens, tokens, **{name: value})
    rank.step(tokens, tokens, labels=tokens, num_items_in_batch=70)
    plain(tokens, labels=tokens, num_items_in_batch=70).loss.backward()
    assert_same_gradients(rank, plain)
    with torch.inference_mode():
        losses = rank.evaluate(tokens.clone(), tokens.clone())
    assert_close(losses, rank.evaluate(tokens, tokens))
    if dist.get_rank() == 1:
        model.model.rotary_emb.to("meta")
    with pytest.raises(InputError, match=r"rank 1: model\.rotary_emb\.inv_freq is on the meta"):
        pytorch.Rank(plan, model, pytorch.next_token_loss).step(tokens, tokens)


@in_ranks
def test_every_rank_refuses_what_would_go_wrong():
    model, (inputs, target) = linears(), batch()
    rank = pytorch.Rank(plan_for(model), model, mse_loss)
    norm = nn.BatchNorm1d(WIDTH)
    cases = {
        "the batch has no rows": lambda: rank.step(*batch(0)),
        "target has 5 rows and the batch 6": lambda: rank.step(inputs, target[:5]),
        "takes the keyword 'mask'": lambda: rank.step(inputs, target, mask=inputs),
        "rank 0 needs the batch's inputs": lambda: rank.step(None, target),
        "stage 0 failed: mat1": lambda: rank.step(inputs[:, :2], target),
        "share the buffer running_mean": lambda: pytorch.Rank(
            plan_for("ab"), [norm, norm], mse_loss
        ).step(inputs, target),
        "has a forward or hooks of its own": lambda: pytorch.Rank(
            plan_for("ab"), models.Odd("adapter"), mse_loss
        ),
        "the model runs the layers": lambda: pytorch.Rank(plan_for("ab"), model, mse_loss),
        "shares weights with others": lambda: pytorch.Rank(
            plan_for("ab", shared_memory=1), {str(dist.get_rank()): norm}, mse_loss
        ),
    }
    for message, attempt in cases.items():
        with pytest.raises(InputError, match=message):
            attempt()
    assert len(rank.step(inputs, target)) == MICROBATCHES * dist.get_rank()


@in_ranks
def test_padding_under_a_plain_mean_is_refused():
    model, labels = linears(), torch.tensor([0, 1, 2, -100, 1, 2])
    rank = pytorch.Rank(plan_for(model), model, cross_entropy)
    with pytest.raises(InputError, match="a WeightedLoss that counts them"):
        rank.step(batch()[0], labels)
    with pytest.raises(InputError, match="num_items_in_batch needs a WeightedLoss"):
        rank.step(batch()[0], labels.abs() % 3, num_items_in_batch=12)


@pytest.mark.parametrize("seed", range(3))
@in_ranks
def test_batches_that_the_microbatches_do_not_divide(seed):
    model = linears()
    plain = copy.deepcopy(model)
    rank = pytorch.Rank(plan_for(model, seed, laps=2), model, mse_loss)
    for rows in (7, 6, 2, 1, 8):
        inputs, target = batch(rows)
        (expected := mse_loss(plain(inputs), target)).backward()
        for run in (rank.evaluate, rank.step):
            losses = run(inputs, target)
            assert_close([rank.loss, torch.stack(losses or [expected]).mean()], [expected] * 2)
        assert_same_gradients(rank, plain)
    if (outputs := rank.schedule.eval(inputs)) is not None:
        assert_close(outputs, plain(inputs))
    assert rank.loss is None


@in_ranks
def test_every_ranks_scaler_skips_the_steps_that_one_process_skips():
    model = linears()
    plain, scalers = copy.deepcopy(model), [torch.GradScaler("cpu") for _ in range(2)]
    rank = pytorch.Rank(plan_for(model), model, mse_loss, scaler=scalers[0])
    optimisers = [torch.optim.SGD(one.parameters(), 0.1) for one in (rank.modules, plain)]
    for overflows in (False, True, False):
        inputs, target = batch()
        spoil = functools.partial(torch.mul, other=torch.inf if overflows else 1)
        hooks = [one[-1][0].bias.register_hook(spoil) for one in (model, plain)]
        rank.step(inputs, target)
        scalers[1].scale(expected := mse_loss(plain(inputs), target)).backward()
        for scaler, optimiser, hook in zip(scalers, optimisers, hooks, strict=True):
            scaler.step(optimiser)
            scaler.update()
            optimiser.zero_grad()
            hook.remove()
        assert_close(rank.loss, expected)
        assert_close(whole_state(rank), dict(plain.state_dict()))
    assert scalers[0].get_scale() == 2**15
