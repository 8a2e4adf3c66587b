"""Threads, the fixed costs of a call, memory, and multilevel against single-level Monte Carlo."""

import math
import statistics

import torch
from cases import HEADLINE, SUITE
from timing import in_new_process, print_header, print_row, race, timed

import amil_torch as amil

print_header("measure", "value")


def on_threads(count):
    def run():
        torch.set_num_threads(count)
        return len(
            amil.solve(HEADLINE.sde(), HEADLINE.states(65_536), [0, 1], HEADLINE.solver()).ys
        )

    return run


cost = race({1: on_threads(1), 2: on_threads(2)}, rounds=21)
print_row("speed of two threads over one", cost[1] / cost[2])

for name in ("cubic_multiplicative", "planar_noncommutative", "chain16"):
    case = SUITE[name]
    arguments = case.sde(), case.states(1000), [0, 1], case.solver()
    calls = [timed(lambda x=arguments: amil.solve(*x, engine="fused")) for _ in range(21)]
    outside = statistics.median(seconds - sol.seconds for seconds, sol in calls[1:])
    print_row(f"{name}: repeated call of 1,000 paths, ms outside the steps", 1000 * outside)
    first_call = f"""
case = SUITE["{name}"]
arguments = case.sde(), case.states(16), [0, 1], case.solver()
print(timed(lambda: amil.solve(*arguments, engine="fused"))[0])
"""
    print_row(f"{name}: first call in a process, seconds", in_new_process(first_call))

for k in (10, 20):
    code = f"amil.solve(HEADLINE.sde(), HEADLINE.states(1000), [0, 1], HEADLINE.solver(2**-{k}))"
    print_row(f"1,000 paths of 2^{k} steps: peak MB", in_new_process(f"{code}; print(peak())"))
code = (
    "amil.estimate(HEADLINE.sde(), [2.0], [0, 1], lambda ys: ys[-1], paths=10**7, progress=False)"
)
print_row("estimate with 10^7 paths: peak MB", in_new_process(f"{code}; print(peak())"))

# The single level takes the finest step and the same variance, so both meet the same error.
rmse, case = 1e-4, SUITE["cubic_multiplicative"]
arguments = case.sde(), case.y0, [0, 1], lambda ys: ys[-1, :, 0]
options = {"seed": 0, "progress": False}
amil.estimate(*arguments, rmse=1e-2, **options)
seconds, levels = timed(lambda: amil.estimate(*arguments, rmse=rmse, **options))
options["solver"] = case.solver(levels.levels[0].h).with_step(levels.levels[-1].h)
variance = amil.estimate(*arguments, paths=10_000, **options).levels[0].variance
paths = math.ceil(variance / levels.stderr**2)
plain_seconds, plain = timed(lambda: amil.estimate(*arguments, paths=paths, **options))
print_row("multilevel at rmse 1e-4: mean, seconds", f"{levels.mean:.5f}, {seconds:.2f}")
print_row("single level: mean, seconds", f"{plain.mean:.5f}, {plain_seconds:.2f}")
print_row("single level over multilevel: steps", plain.cost / levels.cost)
print_row("single level over multilevel: seconds", plain_seconds / seconds)
