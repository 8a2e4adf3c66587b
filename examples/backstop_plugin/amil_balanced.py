"""A backstop in its own package. After `pip install .` here, backstop="balanced" finds it."""

import amil_torch as amil


class Balanced(amil.Scheme):
    """Damps the Milstein step so that it never moves a state by more than half of 1 + ‖y‖.

    A short step is changed in its fifth order only, which keeps the strong order at 1.
    """

    strong_order = 1
    weak_order = 1

    def forward(self, sde, t, y, inc):
        change = inc.h * sde.drift(t, y) + sde.noise_term(t, y, inc)
        ratio = 2 * change.norm(dim=1, keepdim=True) / (1 + y.norm(dim=1, keepdim=True))
        return y + change / (1 + ratio**4) ** 0.25


@amil.hookimpl
def amil_backstops():
    return {"balanced": Balanced}
