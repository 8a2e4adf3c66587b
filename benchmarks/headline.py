"""The cubic with multiplicative noise from X(0) = 2: 65,536 paths, h = 2^-10, float64."""

import diffrax
from cases import HEADLINE
from contenders import ours, with_diffrax, with_torchsde
from timing import print_header, print_row, race

y0 = HEADLINE.states(65_536)
cost = race(
    {
        "amil_torch, fused": ours(HEADLINE, y0),
        "amil_torch, eager": ours(HEADLINE, y0, "eager"),
        "torchsde, Milstein": with_torchsde(HEADLINE, y0, "milstein", 1024),
        "torchsde, Milstein, default bm": with_torchsde(
            HEADLINE, y0, "milstein", 1024, tuned=False
        ),
        "diffrax, ItoMilstein": with_diffrax(HEADLINE, y0, diffrax.ItoMilstein(), 1024),
    }
)
print_header("solver", "ns per path-step", "times the fused engine's", "times the eager engine's")
for name, seconds in cost.items():
    print_row(
        name, seconds * 1e9, *(seconds / cost[f"amil_torch, {x}"] for x in ("fused", "eager"))
    )
