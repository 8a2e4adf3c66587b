"""The cubic with multiplicative noise from X(0) = 2: h = 2^-10, float64, many paths and one."""

import diffrax
from cases import HEADLINE
from contenders import ours, with_diffrax, with_torchsde
from timing import print_header, print_row, race


def costs(paths):
    y0 = HEADLINE.states(paths)
    return race(
        {
            "amil_torch, the paper's method": ours(HEADLINE, y0),
            "amil_torch, the default solver": ours(HEADLINE, y0, solver=HEADLINE.default()),
            "torchsde, Milstein": with_torchsde(HEADLINE, y0, "milstein", 256),
            "torchsde, Milstein, default bm": with_torchsde(
                HEADLINE, y0, "milstein", 256, tuned=False
            ),
            "diffrax, ItoMilstein": with_diffrax(HEADLINE, y0, diffrax.ItoMilstein(), 1024),
        },
        rounds=5,
    )


many, one = costs(65_536), costs(1)
print_header("solver", "65,536 paths: ns per path-step", "times the first", "one path: µs per step")
for name, seconds in many.items():
    print_row(name, seconds * 1e9, seconds / next(iter(many.values())), one[name] * 1e6)
