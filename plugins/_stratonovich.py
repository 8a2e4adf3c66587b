"""The counterparts of Euler's scheme for the Stratonovich form, under torchsde's names."""

import torch
from torch import Tensor

import amil_torch as amil

from ._noise import along


class _StratonovichScheme(amil.Scheme):
    strong_order = 0.5
    weak_order = 1
    uses_area = False
    derivative_free_for = "stratonovich"


def _move(sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment) -> Tensor:
    """h f + Σ g_i ΔW_i."""
    f = sde.stratonovich_drift(t, y)
    return torch.addcmul(sde.euler_noise_term(t, y, inc), inc.h, f)


class Midpoint(_StratonovichScheme):
    """The explicit midpoint rule. Strong order 1 if the noise commutes, and otherwise ½."""

    def forward(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment) -> Tensor:
        halfway = torch.add(y, _move(sde, t, y, inc), alpha=0.5)
        return y + _move(sde, torch.add(t, inc.h, alpha=0.5), halfway, inc)


class Heun(_StratonovichScheme):
    """The explicit trapezoidal rule. Strong order 1 if the noise commutes, and otherwise ½."""

    def forward(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment) -> Tensor:
        first = _move(sde, t, y, inc)
        second = _move(sde, sde.end_of_step(t, inc.h, closed=True), y + first, inc)
        return torch.add(y, first + second, alpha=0.5)


class EulerHeun(_StratonovichScheme):
    """Euler's rule for f and Heun's for g. Strong order 1 if the noise commutes, or else ½."""

    def forward(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment) -> Tensor:
        drifted = torch.addcmul(y, inc.h, sde.stratonovich_drift(t, y))
        first = sde.euler_noise_term(t, y, inc)
        second = sde.euler_noise_term(sde.end_of_step(t, inc.h, closed=True), y + first, inc)
        return torch.add(drifted, first + second, alpha=0.5)


class ReversibleHeun(_StratonovichScheme):
    """The scheme of Kidger, Foster, Li and Lyons (2021), arXiv:2105.13493.

    It evaluates the model once a step, at a second state z. Strong order 1 for additive noise, and
    otherwise ½. Under damping z and y drift apart, so it does not suit long dissipative solves.
    """

    carries_stage = True

    def forward(self, sde: amil.ItoSDE, t: Tensor, y: Tensor, inc: amil.Increment) -> Tensor:
        z, f, g = sde.stage or (y, sde.stratonovich_drift(t, y), sde.diffusion(t, y))
        first = torch.addcmul(along(g, inc.dW), inc.h, f)
        end, z = sde.end_of_step(t, inc.h, closed=True), y + (y - z) + first
        sde.stage = z, f, g = z, sde.stratonovich_drift(end, z), sde.diffusion(end, z)
        return torch.add(y, torch.addcmul(first + along(g, inc.dW), inc.h, f), alpha=0.5)


SCHEMES: dict[str, type] = {
    "midpoint": Midpoint,
    "heun": Heun,
    "euler_heun": EulerHeun,
    "reversible_heun": ReversibleHeun,
}
