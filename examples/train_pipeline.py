"""Trains on two replicas of two stages, saves, and resumes under another plan.

torchrun --nproc-per-node=4 examples/train_pipeline.py NEW_FOLDER [MODEL_FOLDER]
"""

import sys

import huggingface_hub
import torch
import transformers

from jaxsched import plan_pipeline, pytorch

folder, *given = sys.argv[1:]
source = given[0] if given else huggingface_hub.snapshot_download("HuggingFaceTB/SmolLM2-135M")
config, loss = transformers.AutoConfig.from_pretrained(source), pytorch.next_token_loss
mesh = torch.distributed.init_device_mesh("cpu", (2, 2), mesh_dim_names=("dp", "pp"))
groups = {"group": mesh.get_group("pp"), "data_parallel": mesh["dp"]}
batch = torch.randint(config.vocab_size, (8, 16), generator=torch.Generator().manual_seed(0))
ids = batch.chunk(2)[mesh["dp"].get_local_rank()]

for stages in (1, 2):
    with torch.device("meta"):
        model = transformers.AutoModelForCausalLM.from_config(config, dtype=torch.float32)
    rates = {"flops_per_second": 5e10, "bytes_per_second": 1e10}
    layers = pytorch.estimate_layers(model, ids[:1], ids[:1], loss, **rates)
    plan = plan_pipeline(layers, 2, microbatches=4, max_stages_per_device=stages)
    rank = pytorch.Rank(plan, model, loss, pretrained=source, **groups)
    optimiser = torch.optim.AdamW(rank.modules.parameters(), lr=1e-4)
    if stages == 2:
        rank.load(f"{folder}/1", optimiser)
    for _ in range(2):
        with torch.autocast("cpu", torch.bfloat16):
            rank.step(ids, ids)
        rank.clip_grad_norm_(1.0)
        optimiser.step()
        optimiser.zero_grad()
        if torch.distributed.get_rank() == 0:
            print(f"{len(plan.stages)} stages: loss {rank.loss:.4f}")
    rank.save(f"{folder}/{stages}", optimiser)
torch.distributed.destroy_process_group()
