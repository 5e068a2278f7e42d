"""Robust scheduling of computation graphs with GFlowNets.

The names in `__all__` are the public interface, and the modules below them are not. Each is
imported when first used, so reading a graph does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

_HOMES = {
    "CommandTarget": "search.targets.command",
    "EstimateWarning": "utils.errors",
    "Graph": "problem.graph",
    "Hardware": "problem.hardware",
    "HardwarePrior": "search.surrogate.prior",
    "InputError": "utils.errors",
    "Interrupted": "utils.errors",
    "JaxTarget": "execution.target",
    "JaxschedWarning": "utils.errors",
    "MeasurementWarning": "utils.errors",
    "ModelConfig": "gflownet.policies.config",
    "OnnxTarget": "search.targets.onnx_runtime",
    "PipelinePlan": "pipelines.plan",
    "ReadingWarning": "utils.errors",
    "Result": "problem.result",
    "Schedule": "problem.schedule",
    "Search": "search.api",
    "ServerTarget": "search.targets.server",
    "SimulatedTarget": "search.targets.simulated",
    "Sweep": "search.analysis.sweep_result",
    "TargetError": "utils.errors",
    "TrainConfig": "gflownet.training.config",
    "enable_cache": "runtime.cache",
    "evaluate": "search.analysis.evaluation",
    "example_graph": "formats.load",
    "load_graph": "formats.load",
    "load_hardware": "formats.load",
    "load_plan": "pipelines.plan",
    "load_result": "formats.result_file",
    "parallelize": "execution.parallel",
    "pipeline_graph": "pipelines.stages",
    "plan_pipeline": "pipelines.planning.api",
    "plot_gantt": "reports.gantt",
    "plot_sweep": "reports.sweeps",
    "profile": "search.targets.onnx_program",
    "save_graph": "formats.native",
    "save_result": "reports.export",
    "schedule": "search.api",
    "sweep": "search.analysis.sweeps",
    "train": "solvers.training",
}
__all__ = ["functional"]
__all__ += list(_HOMES)

if TYPE_CHECKING:
    from jaxsched import functional as functional
    from jaxsched.execution.parallel import parallelize as parallelize
    from jaxsched.execution.target import JaxTarget as JaxTarget
    from jaxsched.formats.load import example_graph as example_graph
    from jaxsched.formats.load import load_graph as load_graph
    from jaxsched.formats.load import load_hardware as load_hardware
    from jaxsched.formats.native import save_graph as save_graph
    from jaxsched.formats.result_file import load_result as load_result
    from jaxsched.gflownet.policies.config import ModelConfig as ModelConfig
    from jaxsched.gflownet.training.config import TrainConfig as TrainConfig
    from jaxsched.pipelines.plan import PipelinePlan as PipelinePlan
    from jaxsched.pipelines.plan import load_plan as load_plan
    from jaxsched.pipelines.planning.api import plan_pipeline as plan_pipeline
    from jaxsched.pipelines.stages import pipeline_graph as pipeline_graph
    from jaxsched.problem.graph import Graph as Graph
    from jaxsched.problem.hardware import Hardware as Hardware
    from jaxsched.problem.result import Result as Result
    from jaxsched.problem.schedule import Schedule as Schedule
    from jaxsched.reports.export import save_result as save_result
    from jaxsched.reports.gantt import plot_gantt as plot_gantt
    from jaxsched.reports.sweeps import plot_sweep as plot_sweep
    from jaxsched.runtime.cache import enable_cache as enable_cache
    from jaxsched.search.analysis.evaluation import evaluate as evaluate
    from jaxsched.search.analysis.sweep_result import Sweep as Sweep
    from jaxsched.search.analysis.sweeps import sweep as sweep
    from jaxsched.search.api import Search as Search
    from jaxsched.search.api import schedule as schedule
    from jaxsched.search.surrogate.prior import HardwarePrior as HardwarePrior
    from jaxsched.search.targets.command import CommandTarget as CommandTarget
    from jaxsched.search.targets.onnx_program import profile as profile
    from jaxsched.search.targets.onnx_runtime import OnnxTarget as OnnxTarget
    from jaxsched.search.targets.server import ServerTarget as ServerTarget
    from jaxsched.search.targets.simulated import SimulatedTarget as SimulatedTarget
    from jaxsched.solvers.training import train as train
    from jaxsched.utils.errors import EstimateWarning as EstimateWarning
    from jaxsched.utils.errors import InputError as InputError
    from jaxsched.utils.errors import Interrupted as Interrupted
    from jaxsched.utils.errors import JaxschedWarning as JaxschedWarning
    from jaxsched.utils.errors import MeasurementWarning as MeasurementWarning
    from jaxsched.utils.errors import ReadingWarning as ReadingWarning
    from jaxsched.utils.errors import TargetError as TargetError


def __getattr__(name: str) -> Any:
    if name == "functional":
        return importlib.import_module("jaxsched.functional")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxsched' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxsched.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
