"""Carries a scheme's last stage into its next step, with its gradient."""

from __future__ import annotations

import torch
from torch import Tensor

from ..model.coefficients import Coefficients
from ..model.ito import ItoSDE
from ..schedule import MeshPlace
from .rule import Carried, End, Rule, Step

_MOST_GAP = 2  # In sizes of the state. While the scheme is stable, the gap is a fraction of one.


class LastStage(Rule):
    """Its columns are a state, and the Stratonovich drift and the diffusion there. It
    remembers the path's first and latest states, to judge the stage by."""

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
        stage = y, sde.stratonovich_drift(place.t, y), sde.diffusion(place.t, y)
        return Carried(_packed(*stage), (y.norm(dim=1, keepdim=True), y))

    def begin(self, sde: ItoSDE, own: Carried) -> None:
        z, f, g = own.columns.split([sde.d, sde.d, self.columns - 2 * sde.d], 1)
        sde.stage = z, f, g if sde.noise_type == "diagonal" else g.unflatten(1, (sde.d, sde.m))

    def finish(self, step: Step, end: End, own: Carried) -> tuple[End, Carried]:
        assert step.sde.stage is not None
        return end, Carried(_packed(*step.sde.stage), (own.memory[0], end.y))

    def doubt(self, own: Carried, place: MeshPlace, status: Tensor) -> str | None:
        first_size, y = own.memory
        gap = (own.columns[:, : self.model.d].detach() - y).norm(dim=1).mean()
        if not gap > _MOST_GAP * torch.maximum(first_size.mean(), y.norm(dim=1).mean()):
            return None
        return (
            "The scheme has become unstable, so the result may be far off: the state at which it "
            "evaluates the model has moved far from the path. reversible_heun does so under "
            'damping, and shorter steps hardly delay it. Use "heun" or "midpoint".'
        )


def _packed(z: Tensor, f: Tensor, g: Tensor) -> Tensor:
    return torch.cat([z, f, g.flatten(1)], 1)
