"""Objects and seeded results that must survive from the release b5fb71f.

tests/data/released.pickle holds them as that commit made them. Never write it with later code.
It was made by torch 2.13 and Python 3.11, with that commit installed, by running in this folder:

    python -c "import released; released.write()"
"""

import pickle
import warnings
from pathlib import Path

import torch

import amil_torch as amil

FILE = Path(__file__).parent / "data" / "released.pickle"
SCHEMES = ["euler", "milstein", "pmil", "ssbm", "tmil", "tsrk1"]
AREAS = ["davie", "foster", "fourier", "kpw", "mrongowius-roessler", "subdivision", "wiktorsson"]
ON_GRID, OFF_GRID = [0, 0.125, 0.25], [0, 0.013, 0.1, 0.1001, 0.237]
H = 2**-5


def forced_cubic(t, y):
    return t.sin() - y**3


def proportional(t, y):
    return 0.4 * y


class Halved(amil.Scheme):
    def forward(self, sde, t, y, inc):
        h, _, _ = inc
        middle = y + 0.5 * h * sde.drift(t, y)
        return y + h * sde.drift(t, middle) + sde.noise_term(t, y, inc)


class Timid(amil.Controller):
    def forward(self, sde, t, y):
        return self.h_max / (1 + y.square().sum(1, keepdim=True))


class LeadingTerm(amil.LevyArea):
    def forward(self, h, dW, normals, terms):
        return amil.wedge((h / 12).sqrt() * normals(0, dW.shape[1]), dW)


class TwoSpeeds(amil.Solver):
    def __init__(self, h):
        super().__init__("auto")
        self.h = h

    @property
    def h_max(self):
        return self.h

    @property
    def h_min(self):
        return self.h / 2

    def propose(self, sde, t, y):
        return torch.where(y[:, :1] > 1.5, self.h_min, torch.full_like(t, self.h_max))

    def forward(self, sde, t, y, inc, smallest):
        euler = y + inc.h * sde.drift(t, y) + sde.euler_noise_term(t, y, inc)
        return torch.where(smallest, euler, sde.milstein_step(t, y, inc))

    def with_step(self, h):
        return TwoSpeeds(h)


class Layer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.sde = amil.SDE(forced_cubic, proportional)
        self.sdeint, self.adjoint, self.solve = amil.sdeint, amil.sdeint_adjoint, amil.solve

    def forward(self, y0):
        settings = {"method": "milstein", "dt": H, "options": {"seed": 1, "engine": "eager"}}
        ys = [call(self.sde, y0, ON_GRID, **settings) for call in (self.sdeint, self.adjoint)]
        solver = amil.FixedStep("euler", H)
        return torch.cat([*ys, self.solve(self.sde, y0, ON_GRID, solver, None, 1).ys])


def start(d=1):
    return torch.linspace(0.5, 2.5, 3 * d, dtype=torch.float64).view(3, d)


def scalar(solver, ts=OFF_GRID, y0=None, engine="eager", **options):
    sde, y0 = amil.SDE(forced_cubic, proportional), start() if y0 is None else y0
    return amil.solve(sde, y0, ts, solver, seed=1, engine=engine, **options)


def planar(solver, noise=None, engine="eager"):
    sde, seed = amil.problems.get("planar_noncommutative").sde, None if noise else 1
    return amil.solve(sde, start(2), ON_GRID, solver, noise, seed, engine=engine)


def bounded(h=H, levy_area="auto"):
    return amil.AdaptiveMilstein(amil.PathBounded(h, rho=2), levy_area=levy_area)


def stored_lattice():
    dW = torch.arange(96.0, dtype=torch.float64).sin().view(16, 3, 2) / 8
    areas = amil.wedge(dW.view(-1, 2), dW.roll(1, 0).view(-1, 2)).view(16, 3, 2, 2)
    return amil.BrownianLattice.from_increments(dW, 0, 0.25, areas)


def estimate(**accuracy):
    sde, y0 = amil.SDE(forced_cubic, proportional), start()[1]
    settings = {"seed": 1, "solver": bounded(2**-3), "engine": "eager"}
    return amil.estimate(sde, y0, [0, 0.25], lambda ys: ys[-1], **accuracy, **settings)


def study():
    sde, y0 = amil.SDE(forced_cubic, proportional), start()[1]
    settings = {"paths": 4, "reference": "milstein", "h_ref": 2**-6, "engine": "eager"}
    return amil.study(sde, y0, 0.25, ["amil", "euler"], [2**-3, 2**-4], **settings)


def failure():
    try:
        scalar(amil.FixedStep("euler", 1), [0, 20], 10 * start())
    except amil.SolveError as error:
        return error


def paths(solution):
    return [solution.ys, solution.n_steps, solution.n_backstop]


def of_solver(solver, engine="eager"):
    return paths(scalar(solver, engine=engine))


def of_controller(controller):
    return of_solver(amil.AdaptiveMilstein(controller))


def of_scheme(scheme):
    return of_solver(amil.FixedStep(scheme, H))


def of_area(generator):
    return paths(planar(amil.FixedStep("milstein", H, generator)))


def of_lattice(lattice):
    return [*paths(planar(bounded(), lattice)), *lattice.increment(0, 0.125)]


def of_model(sde):
    return paths(amil.solve(sde, start(), OFF_GRID, bounded(), seed=1, engine="eager"))


def of_problem(problem):
    sde, y0, _, event = problem
    y0, solver = y0.expand(3, -1), amil.AdaptiveMilstein(amil.GrowthBounded(2**-7))
    return paths(amil.solve(sde, y0, [0, 2**-6], solver, seed=1, engine="eager", event=event))


def of_solution(solution):
    assert "Solution" in repr(solution)
    return [*paths(solution), solution.status, solution.t_event, *solution.steps]


def of_estimate(found):
    assert repr(found)
    return [found.mean, found.stderr, found.paths, found.cost, *(x.mean for x in found.levels)]


def of_study(found):
    assert "euler" in repr(found)
    return [*found.orders.values(), *(row.error for row in found.rows)]


def gradient(solver):
    y0 = start().requires_grad_()
    return list(torch.autograd.grad(scalar(solver, y0=y0, gradient="adjoint").ys.sum(), y0))


# Each case has a function that makes an object, and one that gets numbers from it.
CASES = {
    "PathBounded": (lambda: amil.PathBounded(H, 2, 1.5, 0.75), of_controller),
    "GrowthBounded": (lambda: amil.GrowthBounded(H, 2, 1.5), of_controller),
    "own controller": (lambda: Timid(H, 4), of_controller),
    "AdaptiveMilstein": (lambda: amil.AdaptiveMilstein(h_max=H), of_solver),
    "bare AdaptiveMilstein": (amil.AdaptiveMilstein, lambda x: paths(scalar(x, [0, 0.01]))),
    "named controller": (lambda: amil.AdaptiveMilstein("path-bounded", "pmil", h_max=H), of_solver),
    "FixedStep": (lambda: amil.FixedStep("milstein", H), lambda x: of_solver(x.with_step(H / 2))),
    "own solver": (lambda: TwoSpeeds(H), of_solver),
    "own solver, fused": (lambda: TwoSpeeds(H), lambda x: of_solver(x, "fused")),
    "own scheme": (Halved, of_scheme),
    "own area": (LeadingTerm, of_area),
    "own parts, fused": (
        lambda: amil.AdaptiveMilstein(Timid(H, 4), Halved(), LeadingTerm()),
        lambda solver: paths(planar(solver, engine="fused")),
    ),
    "adaptive with areas": (bounded, lambda solver: paths(planar(solver))),
    "shared clock": (bounded, lambda solver: paths(scalar(solver, clock="shared"))),
    "event": (bounded, lambda solver: paths(scalar(solver, event=lambda t, y: y[:, 0] - 1.4))),
    "gradient": (bounded, gradient),
    **{name: (lambda name=name: amil.scheme(name), of_scheme) for name in SCHEMES},
    **{name: (lambda name=name: amil.levy_area(name), of_area) for name in [*AREAS, "zero"]},
    **{name: (lambda x=name: amil.problems.get(x), of_problem) for name in amil.problems.names()},
    "SDE": (lambda: amil.SDE(forced_cubic, proportional, sde_type="stratonovich"), of_model),
    "drawn lattice": (lambda: amil.BrownianLattice(0, 0.25, (3, 2), 32, seed=2), of_lattice),
    "stored lattice": (stored_lattice, of_lattice),
    "Increment": (lambda: stored_lattice().increment(0, 0.25), lambda x: [x.iterated_integrals()]),
    "Normals": (lambda: amil.Normals.for_rows(1, start()), lambda normals: [normals(2, 5)]),
    "Solution": (lambda: scalar(bounded(), record_steps=True), of_solution),
    "Status": (lambda: amil.Status.LEFT_DOMAIN, lambda status: [int(status)]),
    "Estimate": (lambda: estimate(paths=10), of_estimate),
    "multilevel Estimate": (lambda: estimate(rmse=0.03), of_estimate),
    "Study": (study, of_study),
    "SolveError": (failure, lambda error: [error.path, error.time, error.state]),
    "module that holds sdeint": (Layer, lambda layer: [layer(start())]),
}


def write():
    warnings.simplefilter("ignore", amil.AmilWarning)
    stored = {name: (pickle.dumps(make()), use(make())) for name, (make, use) in CASES.items()}
    for name, (pickled, numbers) in stored.items():
        stored[name] = pickled, [torch.as_tensor(x, dtype=torch.float64).tolist() for x in numbers]
    FILE.write_bytes(pickle.dumps(stored))
