"""A rank's layers under the names that they have in the whole model."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from jaxsched.pytorch.model import tensors
from jaxsched.pytorch.model.chain import PipelineLayer


class OwnLayers(nn.Module):
    """Its state is a part of the plain model's."""

    def __init__(self, stages: Sequence[Sequence[PipelineLayer]]) -> None:
        super().__init__()
        self._layers = [layer for stage in stages for layer in stage]
        self._stages = [nn.Sequential(*(layer.module for layer in stage)) for stage in stages]
        self._names_by_place = {
            f"{number}.{place}.": f"{layer.name}."
            for number, stage in enumerate(stages)
            for place, layer in enumerate(stage)
        }
        for layer in self._layers:
            tensors.nest(layer.parts(), self, layer.unsaved)

    def train(self, mode: bool = True) -> "OwnLayers":
        """Sets the mode of the layers."""
        for layer in self._layers:
            layer.train(mode)
        return super().train(mode)

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """Also takes a state that jaxsched 0.2 saved, whose keys start with a stage and a place."""
        old = nn.ModuleList(self._stages).state_dict().keys()
        if state_dict.keys() == old and old != self.state_dict().keys():
            parts = ((key.split(".", 2), value) for key, value in state_dict.items())
            state_dict = {
                self._names_by_place[f"{a}.{b}."] + rest: value for (a, b, rest), value in parts
            }
        return super().load_state_dict(state_dict, *args, **kwargs)
