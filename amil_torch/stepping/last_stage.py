"""Carries a scheme's last stage into its next step, with its gradient."""

from __future__ import annotations

import torch
from torch import Tensor

from ..model.coefficients import Coefficients
from ..model.ito import ItoSDE
from ..schedule import MeshPlace
from .rule import Carried, End, Rule, Step


class LastStage(Rule):
    """Its columns are a state, and the Stratonovich drift and the diffusion there."""

    @staticmethod
    def stays_valid(model: Coefficients) -> bool:
        """A jump, a bound or a breakpoint would leave it out of date."""
        return not (model.marks or model.domain or model.has_breakpoints)

    @property
    def columns(self) -> int:  # type: ignore[override]
        model = self.model
        return model.d * (2 + (1 if model.noise_type == "diagonal" else model.m))

    def start(self, place: MeshPlace, y: Tensor) -> Carried:
        sde = ItoSDE(self.model, self.noise.keys, place, y)
        return _packed(y, sde.stratonovich_drift(place.t, y), sde.diffusion(place.t, y))

    def begin(self, sde: ItoSDE, own: Carried) -> None:
        z, f, g = own.columns.split([sde.d, sde.d, self.columns - 2 * sde.d], 1)
        sde.stage = z, f, g if sde.noise_type == "diagonal" else g.unflatten(1, (sde.d, sde.m))

    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        assert step.sde.stage is not None
        return end, _packed(*step.sde.stage)


def _packed(z: Tensor, f: Tensor, g: Tensor) -> Carried:
    return Carried(torch.cat([z, f, g.flatten(1)], 1))
