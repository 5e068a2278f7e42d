"""One rank of a two-rank PyTorch pipeline: RANK SCHEDULE.csv MICROBATCHES STORE."""

import copy
import sys
from pathlib import Path

import torch
from torch.distributed.pipelining import PipelineStage
from torch.distributed.pipelining.schedules import _PipelineScheduleRuntime

rank, table, microbatches = int(sys.argv[1]), sys.argv[2], int(sys.argv[3])
torch.distributed.init_process_group("gloo", f"file://{sys.argv[4]}", rank=rank, world_size=2)
rows = [{int(cell[0]) for cell in row.split(",")} for row in Path(table).read_text().split()]
own, count = sorted(rows[rank]), len(rows[0] | rows[1])

torch.manual_seed(0)
layers = [torch.nn.Sequential(torch.nn.Linear(8, 8), torch.nn.Tanh()) for _ in range(count)]
plain = torch.nn.Sequential(*copy.deepcopy(layers))
inputs, labels = torch.randn(2, 2 * microbatches, 8)
stages = [PipelineStage(layers[stage], stage, count, torch.device("cpu")) for stage in own]
pipeline = _PipelineScheduleRuntime(stages, microbatches, loss_fn=torch.nn.functional.mse_loss)
pipeline._load_csv(table, format="compute_only")

optimiser = torch.optim.SGD(torch.nn.ModuleList([plain, *layers]).parameters(), lr=0.5)
for _ in range(3):
    optimiser.zero_grad()
    pipeline.step(*[inputs] * (0 in own), target=labels if count - 1 in own else None)
    torch.nn.functional.mse_loss(plain(inputs), labels).backward()
    for stage in own:
        for ours, theirs in zip(layers[stage].parameters(), plain[stage].parameters(), strict=True):
            assert theirs.grad.abs().max() > 1e-4
            torch.testing.assert_close(ours.grad, theirs.grad)
    optimiser.step()
torch.distributed.destroy_process_group()
print("same gradients")
