"""Makes the steps' problems ahead of time in other processes, since a device would wait for Python.

As a program, this is one such process: it reads its order from standard input, and writes batches.
"""

import contextlib
import itertools
import os
import pickle
import subprocess
import sys
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

from jaxsched.gflownet.layouts import choice
from jaxsched.gflownet.training import batches
from jaxsched.gflownet.training.batches import Improver, Problems
from jaxsched.gflownet.training.config import TrainConfig
from jaxsched.problem.graph import Graph


class _Order(NamedTuple):
    config: TrainConfig
    graphs: Sequence[Graph] | None
    steps: range
    layout: str
    improve: Improver | None


def problems(
    config: TrainConfig,
    graphs: Sequence[Graph] | None,
    steps: range,
    workers: int,
    improve: Improver | None = None,
) -> Generator[Problems, None, None]:
    """Yields `batches.make_batch` of each step. With no `workers`, this process makes them."""
    layout = choice.default_name(for_training=True)
    if not workers:
        yield from (batches.make_batch(config, graphs, step, layout, improve) for step in steps)
        return
    # `multiprocessing` would run the user's script again in each, and a fork is unsafe under JAX.
    with contextlib.ExitStack() as stack:
        started = [stack.enter_context(_worker()) for _ in range(workers)]
        for first, (orders, _) in enumerate(started):
            pickle.dump(
                tuple(_Order(config, graphs, steps[first::workers], layout, improve)), orders
            )
            orders.close()
        for _, (_, answers) in zip(steps, itertools.cycle(started)):
            if isinstance(answer := pickle.load(answers), Exception):
                raise answer
            yield answer


@contextlib.contextmanager
def _worker() -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Yields a process's input and output. A full pipe keeps it from running far ahead."""
    path = os.pathsep.join([str(Path(__file__).parents[3]), *filter(None, sys.path)])
    process: Any = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,  # Ctrl-C is for the trainer, which first ends the step in hand
    )
    with process:
        try:
            yield process.stdin, process.stdout
        finally:
            process.kill()


def _serve(order: _Order) -> None:
    for step in order.steps:
        try:
            answer: Any = batches.make_batch(
                order.config, order.graphs, step, order.layout, order.improve
            )
        except Exception as error:  # the trainer raises it
            answer = error
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    with contextlib.suppress(BrokenPipeError):  # the trainer was killed
        _serve(_Order(*pickle.load(sys.stdin.buffer)))
