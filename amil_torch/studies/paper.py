"""The three figures of Kelly, Lord and Sun. Each writes its picture and its numbers to a folder."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import torch

from .. import problems, registry
from ..api.solve import solve
from ..controllers import PathBounded
from ..errors import collecting_warnings
from ..lattice import BrownianLattice
from ..solvers import AdaptiveMilstein, FixedStep, Solver
from . import plotting
from .convergence import study
from .measurements import slope
from .results import write_csv, write_json

_SOLVERS = ["amil+pmil", "amil", "pmil", "ssbm", "tmil", "tsrk1"]


def _study_panels(axes: Any, name: str, letters: str, quick: bool, out: Path) -> None:
    with_areas = name == "planar_noncommutative"
    exponents, finest = (range(4, 9), 11) if with_areas else (range(6, 15, 2), 18)
    problem, steps = problems.get(name), [2.0**-k for k in exponents]
    with collecting_warnings():  # The paper's reference projects the start of some problems.
        result = study(
            *(problem.sde, problem.y0, problem.t_end, _SOLVERS, steps),
            paths=64 if quick else 1000,
            reference="pmil",
            h_ref=2.0**-finest,
        )
    result.to_csv(out / f"{name}.csv")
    result.to_json(out / f"{name}.json")
    plotting.convergence(axes[0], result.rows, f"({letters[0]}) {name}: convergence")
    plotting.efficiency(axes[1], result.rows, result.paths, f"({letters[1]}) {name}: efficiency")
    print(f"{name}, orders:", ", ".join(f"{k} {v:.2f}" for k, v in result.orders.items() if v == v))


def _backstop_panels(axes: Any, quick: bool, out: Path) -> None:
    sde, h_max = problems.get("cubic_multiplicative").sde, 2.0 ** (-18 if quick else -20)

    def run(rho: int, paths: int, record: bool = False) -> Any:
        solver = AdaptiveMilstein(PathBounded(h_max, rho), "pmil")
        y0 = torch.full((paths, 1), 100, dtype=torch.float64)
        with collecting_warnings():
            return solve(sde, y0, [0, 1], solver, seed=0, engine="fused", record_steps=record)

    for rho, colour in ((2, "#332288"), (6, "#44aa99")):
        h = run(rho, 1, record=True).steps.h[:-1, 0]  # The last step is cut short.
        shown = torch.arange(0, len(h) // 2, len(h) // 4000)
        axes[0].plot(shown, h[shown] / h_max, color=colour, label=f"ρ = {rho}")
    axes[0].ticklabel_format(axis="x", scilimits=(0, 0))
    title = "(e) step sizes of amil+pmil from X(0) = 100"
    plotting.finish(axes[0], title, "step number", "h / h_max")

    rhos = list(range(2, 17, 2))
    runs = [run(rho, 100) for rho in rhos]
    counts = [float(x.n_backstop.double().mean()) for x in runs]
    shares = [float((x.n_backstop / x.n_steps).mean()) for x in runs]
    fitted = slope(rhos, shares)
    look = plotting.style("amil+pmil") | {"label": f"amil+pmil ({fitted:.2f})"}
    axes[1].loglog(rhos, shares, **look)
    plotting.reference_slope(axes[1], rhos, 1.3 * shares[0], -1)
    axes[1].set_xticks(rhos, list(map(str, rhos)))
    axes[1].set_xticks([], minor=True)
    plotting.finish(axes[1], "(f) probability of the backstop", "ρ", "share of backstop steps")
    columns = {"rho": rhos, "backstop_steps": counts, "backstop_share": shares}
    write_csv(out / "backstop.csv", list(columns), zip(*columns.values(), strict=True))
    write_json(out / "backstop.json", {"h_max": h_max, "slope": fitted, **columns})
    print(f"backstop probability, slope: {fitted:.2f}")


def scalar(quick: bool, out: Path) -> None:
    figure, axes = plotting.grid(3, 2)
    _study_panels(axes[0], "cubic_additive", "ab", quick, out)
    _study_panels(axes[1], "cubic_multiplicative", "cd", quick, out)
    _backstop_panels(axes[2], quick, out)
    figure.savefig(out / "scalar.png")


def telomere(quick: bool, out: Path) -> None:
    """One path is quick at full size."""
    problem = problems.get("telomere")
    span, fixed = problem.t_end, functools.partial(FixedStep, dt=problem.t_end * 2**-20)
    solvers: dict[str, Solver] = {
        # With pmil as its backstop, the first step cut short by an output time would drop to 205.
        "amil": AdaptiveMilstein(PathBounded(span * 2**-18, rho=4, kappa=8), "ssbm"),
        "ssbm": fixed("ssbm"),
        "tsrk1": fixed("tsrk1"),
        "pmil": fixed(registry.scheme("pmil", q=2)),
        "tmil": fixed(registry.scheme("tmil", q=2)),
    }
    # The cells are finer than h_min, so that an adaptive step is not rounded down to it.
    noise = BrownianLattice(0, span, (1, 1), cells=2**24)
    ts = torch.linspace(0, span, 2**12 + 1, dtype=torch.float64)
    with collecting_warnings():  # The distortion is what the figure shows.
        run = functools.partial(solve, problem.sde, problem.y0[None], ts, engine="fused")
        lengths = {name: run(solver, noise).ys[:, 0, 0] for name, solver in solvers.items()}
    figure, (axes,) = plotting.grid(1, 2)
    detail = ts >= span - 0.25
    for i, (name, length) in enumerate(lengths.items()):
        look = plotting.style(name)
        axes[0].plot(ts, length, **look, markevery=(80 * i + 40, 400))
        if name not in ("pmil", "tmil"):
            axes[1].plot(ts[detail], length[detail], **look, markevery=(i, 3))
    for panel, title in zip(axes, ["(a) one path", "(b) its last six hours"], strict=True):
        plotting.finish(panel, title, "days", "telomere length, base pairs")
    figure.savefig(out / "telomere.png")
    table = torch.stack([ts, *lengths.values()], 1).tolist()
    write_csv(out / "telomere.csv", ["t", *lengths], table)
    print("telomere, final lengths:", ", ".join(f"{k} {v[-1]:.2f}" for k, v in lengths.items()))


def planar(quick: bool, out: Path) -> None:
    figure, axes = plotting.grid(3, 2)
    _study_panels(axes[0], "planar_diagonal", "ab", quick, out)
    _study_panels(axes[1], "planar_commutative", "cd", quick, out)
    _study_panels(axes[2], "planar_noncommutative", "ef", quick, out)
    figure.savefig(out / "planar.png")
