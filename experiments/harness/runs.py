"""What all launchers share: flags, results that survive a kill, and output."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import importlib.metadata
import json
import os
import platform
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from absl import app, flags, logging

import jaxsched
from jaxsched import InputError, ModelConfig, enable_cache
from jaxsched.gflownet.policies import weights
from jaxsched.gflownet.policies.policy import Policy
from jaxsched.reports.figures import save_figure
from jaxsched.reports.tables import format_table
from jaxsched.search.noise import pairing
from jaxsched.utils.files import check_local, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Value = TypeVar("Value")
Table = Sequence[Mapping[str, object]]
_OPTIONAL: dict[str, tuple[Callable[..., Any], str]] = {
    "checkpoint": (flags.DEFINE_string, "Weights in place of the shipped ones."),
    "methods": (flags.DEFINE_multi_string, "A method to run, by its name in the table. Repeat it."),
    "steps": (
        flags.DEFINE_integer,
        "The steps of each stage of training, in place of the preset's.",
    ),
}


@dataclasses.dataclass(frozen=True)
class Run:
    """One launch. Work that is already in `folder` is not done again."""

    preset: str
    seeds: tuple[int, ...]
    folder: Path
    data: Path | None = None
    checkpoint: str | None = None  # in place of the shipped weights
    methods: Sequence[str] = ()  # or else all
    steps: int | None = None  # of each stage of training, in place of the preset's

    def chosen(self, methods: Iterable[str]) -> list[str]:
        """Returns those of a launcher's methods that are to run."""
        known = list(dict.fromkeys(methods))
        for name in (name for name in self.methods if name not in known):
            raise InputError(f"--methods must be some of {'; '.join(known)}, not {name!r}")
        return [name for name in known if name in self.methods or not self.methods]

    def choose(self, *, smoke: Value, cpu: Value, paper: Value | None = None) -> Value:
        """Returns the setting for this preset. Unless it has its own, `paper` is like `cpu`."""
        return {"smoke": smoke, "cpu": cpu, "paper": cpu if paper is None else paper}[self.preset]

    @functools.cached_property
    def parts(self) -> Path:
        """Where `remember` keeps things. A part that uses another seed has it in its name."""
        leaves = jax.tree.leaves(weights.load(self.checkpoint).params)
        depends_on = (
            self.seeds[0],
            self.data and str(self.data.resolve()),
            jaxsched.__version__,
            hashlib.sha256(b"".join(leaf.tobytes() for leaf in leaves)).hexdigest(),
            self.steps,
        )
        return self.folder / "parts" / hashlib.sha256(repr(depends_on).encode()).hexdigest()[:12]

    def has(self, name: str) -> bool:
        """Whether `remember` knows that part."""
        return (self.parts / f"{name}.json").exists()

    def remember(self, name: str, compute: Callable[..., Any], *args: Any) -> Any:
        """Returns `compute(*args)` as JSON, from disk if an earlier launch got that far."""
        path = self.parts / f"{name}.json"
        if not path.exists():
            value = compute(*args)
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, json.dumps(value))
            print(f"finished {name}", file=sys.stderr)
        return json.loads(path.read_bytes())

    def publish(self, name: str, results: Any, *tables: Table, **figures: Figure) -> None:
        """Writes NAME.json, NAME.md and the figures, and prints the tables."""
        self.save(name, results)
        text = "\n\n".join(map(format_table, tables)) + "\n"
        write_atomically(self.folder / f"{name}.md", text)
        for title, figure in figures.items():
            save_figure(figure, self.folder / f"{title}.png")
        print(text)

    def save(self, name: str, results: Any) -> None:
        """Writes NAME.json."""
        self.folder.mkdir(parents=True, exist_ok=True)
        document = {
            "preset": self.preset,
            "seeds": self.seeds,
            "machine": machine(),
            "results": results,
        }
        write_atomically(self.folder / f"{name}.json", json.dumps(document, indent=1))


def launch(experiment: Callable[[Run], None], seeds: str = "0", takes: Sequence[str] = ()) -> None:
    """Runs an experiment as an absl program. It `takes` the flags of `_OPTIONAL` that it obeys."""
    optional = {name: _OPTIONAL[name][0](name, None, _OPTIONAL[name][1]) for name in takes}
    preset = flags.DEFINE_enum("preset", "cpu", ["smoke", "cpu", "paper"], "How much work to do.")
    chosen = flags.DEFINE_list("seeds", seeds, "The seeds to repeat it with.")
    output = flags.DEFINE_string("output_dir", "out", "Results go in its subfolder for the preset.")
    data = flags.DEFINE_string("data", None, "The folder of reference graphs; see docs/data.md.")
    flags.register_validator(chosen, lambda words: bool(words) and all(map(str.isdigit, words)))

    for flag in (preset, chosen, output, data, *optional.values()):  # so that --help lists them
        flags.FLAGS.register_key_flag_for_module(sys.argv[0], flags.FLAGS[flag.name])

    def main(arguments: list[str]) -> None:
        if len(arguments) > 1:
            raise app.UsageError(f"unexpected argument {arguments[1]!r}", exitcode=2)
        if not flags.FLAGS["verbosity"].present:
            logging.set_verbosity(logging.WARNING)  # Orbax narrates every save
        enable_cache()
        folder = Path(output.value, preset.value)
        try:
            check_local(output.value)
            experiment(
                Run(
                    preset.value,
                    tuple(map(int, chosen.value)),
                    folder,
                    Path(data.value) if data.value else None,
                    **{
                        name: flag.value
                        for name, flag in optional.items()
                        if flag.value is not None
                    },
                )
            )
        except InputError as error:
            raise app.UsageError(str(error), exitcode=2) from None

    app.run(main)


def checkpoint_for(sampler: Any, run: Run) -> str | None:
    """Returns the run's weights, unless the sampler has no use for any."""
    return run.checkpoint if sampler in ("auto", "gflownet") else None


def untrained_weights(run: Run, config: ModelConfig | None = None) -> Path:
    """Returns a file of the weights that training starts from."""
    run.folder.mkdir(parents=True, exist_ok=True)
    config = config or ModelConfig()
    path = run.folder / f"untrained_{config.policy}.npz"
    weights.save(Policy.untrained(config, jax.random.key(0)), path)
    return path


def spread(values: Any, digits: int = 2) -> str:
    """Returns the mean and, of several values, their standard deviation."""
    mean = f"{np.mean(values):.{digits}f}"
    return mean if np.size(values) == 1 else f"{mean} ± {np.std(values, ddof=1):.{digits}f}"


def ratio(seconds: Sequence[float], reference: Sequence[float]) -> str:
    """Returns the median ratio within a round, and its 95% interval."""
    return "{:.3f} ({:.3f} to {:.3f})".format(*pairing.median(np.divide(seconds, reference)))


def machine() -> dict[str, Any]:
    """Describes the hardware and the versions in use."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    wanted = {"jax", "jaxlib", "flax", "numpy", "torch", "ortools", "pymoo", "onnxruntime"}
    return {
        "processor": models[0] if models else platform.processor(),
        "cores": os.cpu_count(),
        "devices": [device.device_kind for device in jax.devices()],
        "python": platform.python_version(),
        **{d.name: d.version for d in importlib.metadata.distributions() if d.name in wanted},
    }
