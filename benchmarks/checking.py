"""What the check of a solve's error costs, and the search for an accuracy, beside their budgets.

The check's cost is the time of a program over that with check=False. Its first run also compiles
the check's kernel, if it has one, so that is shown apart. --quick takes a tenth of the work.
"""

import sys
import warnings

import torch
from cases import SUITE, Case, Neural
from timing import print_header, print_row, race, timed

import amil_torch as amil
from amil_torch.measuring import history

SHARE = 0.1 if "--quick" in sys.argv else 1
ACCURACY, MOST_RATIO = 0.01, 3
CUBIC = SUITE["cubic_multiplicative"]
SEARCHED = {
    "cubic_multiplicative": (CUBIC, 1),
    "heston": (SUITE["heston"], 1),
    "lorenz": (SUITE["lorenz"], 2),
    "dry friction": (Case(lambda xp, y: -xp.sign(y), lambda xp, y: 1 + 0 * y, "diagonal", [0]), 20),
}


def large_solve(check, share):
    amil.solve(CUBIC.sde(), CUBIC.states(int(share * 2**18)), [0, 1], engine="fused", check=check)


def small_solves(check, share):
    """Each has other starts, or one verdict would serve them all."""
    sde, y0 = CUBIC.sde(), CUBIC.states(100)
    for k in range(int(share * 200)):
        amil.solve(sde, y0 + k / 200, [0, 1], engine="fused", check=check)


def training(check, share):
    torch.manual_seed(0)
    model, y0 = Neural(d=8, hidden=32), torch.randn(64, 8)
    optimiser = torch.optim.Adam(model.parameters(), 1e-3)
    for _ in range(int(share * 50)):
        optimiser.zero_grad()
        amil.solve(model, y0, [0, 1], dt=0.05, check=check).ys[-1].square().mean().backward()
        optimiser.step()


def check_costs(program, allowed_share):
    """The first solve of a program may always take a second more."""

    def seconds(check):
        history.forget()  # So that the next solve counts as its model's first.
        return timed(lambda: program(check, SHARE))[0]

    program(False, 0.1)
    first, plain, checked = seconds("auto"), seconds(False), seconds("auto")
    share = allowed_share * plain
    allowed = max(1, share) if program is large_solve else 1 + share
    extra = checked - plain
    return plain, first - plain, extra, f"{extra / plain:.0%}", float(allowed), extra <= allowed


def search_costs(case, end, paths):
    sde, y0 = case.sde(), case.states(int(SHARE * paths))

    def solve(**options):
        return amil.solve(sde, y0, [0, end], engine="fused", **options)

    solver = solve(accuracy=ACCURACY).solver
    calls = {"plain": {"solver": solver, "check": False}, "searched": {"accuracy": ACCURACY}}
    turns = {name: lambda x=x: bool(solve(**x)) for name, x in calls.items()}
    plain, searched = race(turns, rounds=7).values()
    return solver.h_max, plain, searched, searched / plain, searched <= MOST_RATIO * plain


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=amil.AmilWarning)
    print_header(
        "seconds", "unchecked", "check, with compiling", "check", "share", "budget", "within it"
    )
    print_row("one large solve", *check_costs(large_solve, 0.15))
    print_row("200 small solves", *check_costs(small_solves, 0.1))
    print_row("training a neural SDE", *check_costs(training, 0.1))

    columns = "paths", "step", "one solve", "with the search", "ratio", f"at most {MOST_RATIO}"
    print_header(f"seconds to accuracy={ACCURACY}", *columns)
    for name, (case, end) in SEARCHED.items():
        for paths in (10_000, 100_000):
            print_row(name, int(SHARE * paths), *search_costs(case, end, paths))
