"""Whether models from many fields come out right, or warn, or are wrong in silence.

Name some models to run only those. With --no-search, those that warn are not solved again.
"""

import collections
import sys
import warnings
from typing import NamedTuple

import fields_models_fourth  # noqa: F401  It adds its models, and those of the files before it.
from fields_models import MODELS

import amil_torch as amil

RIGHT, NEEDLESS = 0.05, 0.01  # Relative errors. A warning below the second is a false alarm.


class Result(NamedTuple):
    off: float
    stderr: float
    error: float | None
    said: list[str]

    @property
    def kind(self):
        if self.said:
            return "false alarm" if abs(self.off) <= NEEDLESS else "warns"
        return "right" if abs(self.off) <= RIGHT else "SILENTLY WRONG"

    def __str__(self):
        error = "not measured" if self.error is None else f"error {self.error:.3f}"
        return f"{self.off:+8.1%} ± {self.stderr:4.1%}  {error:12}  {self.kind}"


def run(name, **more):
    sde, y0, ts, options, value, truth = MODELS[name]()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", amil.AmilWarning)
        try:
            sol = amil.solve(sde, y0, ts, seed=0, **options, **more)
        except amil.SolveError as failure:
            return Result(float("nan"), float("nan"), None, [str(failure)])
    ratios = value(sol).detach().double().flatten() / truth
    stderr = ratios.std(correction=0) / len(ratios) ** 0.5
    return Result(
        float(ratios.mean()) - 1, float(stderr), sol.error, [str(x.message) for x in said]
    )


def main(arguments):
    counts = collections.Counter()
    for name in [x for x in arguments if not x.startswith("--")] or MODELS:
        result = run(name)
        counts[result.kind] += 1
        print(f"{name:22}{result}", flush=True)
        if result.said and "--no-search" not in arguments:
            print(f"{'  accuracy=0.01':22}{run(name, accuracy=0.01)}", flush=True)
    print(
        f"{counts['right']} right, {counts['warns'] + counts['false alarm']} warn "
        f"({counts['false alarm']} needlessly), {counts['SILENTLY WRONG']} silently wrong"
    )


if __name__ == "__main__":
    main(sys.argv[1:])
