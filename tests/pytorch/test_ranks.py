"""Each rank compares what it holds with a plain model in its own process."""

import copy
import functools
import inspect
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as checkpoints
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.nn.functional import cross_entropy, mse_loss
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from jaxsched import Hardware, InputError, pytorch
from jaxsched.pipelines import layers, replay, stages
from jaxsched.pipelines import plan as plans
from jaxsched.pipelines.costs import Cuts
from jaxsched.pipelines.order import StageAction
from jaxsched.pytorch.measuring import meters
from tests.pytorch import models
from tests.pytorch.models import VOCABULARY, WIDTH

MICROBATCHES = 3


def in_ranks(function):
    """Makes a test of a function that each rank runs."""

    def test(on_two_ranks, **arguments):
        on_two_ranks(functools.partial(run_case, function.__name__, **arguments))

    CASES[function.__name__] = function
    fixture = inspect.Parameter("on_two_ranks", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    test.__signature__ = inspect.Signature(
        [fixture, *inspect.signature(function).parameters.values()]
    )
    return test


def run_case(name, **arguments):
    torch.manual_seed(arguments.get("seed", 0))
    CASES[name](**arguments)


CASES = {}


def random_plan(names, rng, laps=None, recomputes=0.2, splits=0.7, **columns):
    """Any cuts, in a loop or a V, with the actions in any order that does not deadlock."""
    count = 2 * int(laps or rng.integers(1, 3))
    homes = stages.place(count, rng.choice(["v", "interleaved"]), 2)
    inner = np.sort(rng.choice(range(1, len(names)), count - 1, replace=False))
    counts = np.diff([0, *inner, len(names)])
    recomputed = rng.random(len(names)) < recomputes
    is_whole = np.logical_or.reduceat(recomputed, [0, *inner])
    left = [
        StageAction(stage, kind, k)
        for stage in range(count)
        for k in range(MICROBATCHES)
        for kind in ("FB" if is_whole[stage] or rng.random() > splits else "FIW")
    ]
    done, rows = set(), [[], []]
    while left:
        earlier = {
            a: [a._replace(microbatch=a.microbatch - 1)] * (a.kind == "F" and a.microbatch > 0)
            for a in left
        }
        ready = [a for a in left if done.issuperset(replay.needs(a, count) + earlier[a])]
        left.remove(action := ready[rng.integers(len(ready))])
        done.add(action._replace(kind=action.kind.replace("B", "I")))
        rows[homes[action.stage]].append(action)
    table = layers.load([{"name": n, "forward": 1, "backward": 1, **columns} for n in names])
    return plans.make(table, Hardware(), Cuts.single(counts, recomputed), replay.Replay(rows), "")


def plan_for(model, seed=0, **options):
    names = list(map(str, range(len(model))))
    return random_plan(
        names, np.random.default_rng(seed), **{"laps": 1, "recomputes": 0, **options}
    )


def assert_same_gradients(rank, plain):
    theirs = dict(plain.named_parameters(remove_duplicate=False))
    for name, weight in rank.modules.named_parameters(remove_duplicate=False):
        assert_close(weight.grad, theirs[name].grad, msg=lambda text, name=name: f"{name}: {text}")


def whole_state(rank):
    states = [None, None]
    dist.all_gather_object(states, rank.modules.state_dict())
    return states[0] | states[1]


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


def linears(count=4):
    return nn.Sequential(*(nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Tanh()) for _ in range(count)))


def batch(rows=6):
    return torch.randn(2, rows, WIDTH)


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
