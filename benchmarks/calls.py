"""A small solve, repeated: one path of the headline cubic over 1,024 steps, with a new seed."""

import diffrax
from cases import HEADLINE
from contenders import with_diffrax
from timing import print_header, print_row, race

import amil_torch as amil

CALLS = 100

arguments = HEADLINE.sde(), HEADLINE.states(1), [0, 1], HEADLINE.default()
calls = {
    "`solve`": lambda: amil.solve(*arguments, engine="fused"),
    "`prepare`": amil.prepare(*arguments),
    "diffrax, ItoMilstein": with_diffrax(HEADLINE, arguments[1], diffrax.ItoMilstein(), 1024),
}
seconds = race(
    {name: lambda call=call: len([call() for _ in range(CALLS)]) for name, call in calls.items()},
    rounds=5,
)
print_header("a repeated call", "ms", "over diffrax's")
for name, spent in seconds.items():
    print_row(name, spent * 1e3, spent / seconds["diffrax, ItoMilstein"])
