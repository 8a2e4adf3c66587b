"""Solves that must come out on a GPU as on the CPU. Each takes a device, and returns tensors."""

import functools
import math

import torch

import amil_torch as amil

F32, F64 = torch.float32, torch.float64
H, TS = 2**-5, [0, 0.1, 0.5]
PATHS = 131  # More than a block of threads, and no whole number of warps.


def cubic(a):
    return amil.SDE(lambda t, y: y - a * y**3, lambda t, y: 0.1 * a * (1 - y**2))


def additive(a):
    return amil.SDE(
        lambda t, y: t.cos() - a * y**3, lambda t, y: a * y.new_ones(len(y), 2, 3), "additive"
    )


def scalar(a):
    return amil.SDE(lambda t, y: -a * y, lambda t, y: 0.3 * y.sin()[:, :, None], "scalar")


def general(a, sde_type="ito"):
    def g(t, y):
        return 0.2 * torch.stack([y.tanh(), a * y.flip(1)], 2)

    return amil.SDE(lambda t, y: y.flip(1) - a * y**3, g, "general", sde_type)


def commutative(a):
    return amil.SDE(lambda t, y: -y, lambda t, y: 0.2 * torch.stack([y, a * y], 2), "general")


def square_root(a):
    return amil.SDE(lambda t, y: a * (0.04 - y), lambda t, y: y.sqrt(), bounds=amil.Bounds(0))


def walled(a):
    bounds = amil.Bounds(0.1, 1.3, reflect=True)
    return amil.SDE(lambda t, y: -a * y, lambda t, y: 0.5 + 0 * y, bounds=bounds)


def jumping(a):
    jumps = amil.Jumps(4.0, lambda t, y, z: 0.1 * a * y * z)
    return amil.SDE(lambda t, y: -a * y, lambda t, y: 0.2 * y, jumps=jumps)


def tabulated(table):
    return amil.SDE(
        lambda t, y: -table[(8 * y.abs()).long().clamp(0, 15)] * y, lambda t, y: 0.2 * y
    )


def chain(a):
    return amil.SDE(lambda t, y: y - y**3 + a * (y.roll(1, 1) - y), lambda t, y: 0.2 * y)


def network(weights):
    first, second = weights
    return amil.SDE(lambda t, y: (y @ first).tanh() @ second.T - y, lambda t, y: 0.2 * y)


def special(a):
    def f(t, y):
        return a * y.erf() - y.atan2(y.flip(1)) + y.fmod(0.7) - y.hypot(y.flip(1))

    return amil.SDE(f, lambda t, y: 0.2 * y.cos())


class Damped(amil.Scheme):
    """A user's backstop, with a tensor of its own."""

    def __init__(self, like):
        super().__init__()
        self.register_buffer("damping", like.new_tensor([1.5]))

    def forward(self, sde, t, y, inc):
        z = y + inc.h * sde.drift(t, y) / (1 + self.damping * inc.h * sde.drift_rate(t, y))
        return z + sde.noise_term(t, z, inc)


def solved(
    model, device, d=1, dtype=F64, shape=(), start=1.0, gradients=False, more=None, **options
):
    """`model` gets a parameter of this `shape`. `more` gives options that depend on y0."""
    count = math.prod(shape)
    a = (0.8 + 0.4 * torch.arange(count, dtype=dtype).sin()).view(shape) / max(1, len(shape)) ** 2
    y0 = start * torch.linspace(0.2, 1.2, PATHS * d, dtype=dtype).view(PATHS, d)
    a, y0 = (x.to(device).requires_grad_(gradients) for x in (a, y0))
    options |= more(y0.detach()) if more else {}
    options |= {} if {"solver", "rtol"} & set(options) else {"dt": H}
    options |= {} if "noise" in options else {"seed": 1}
    sol = amil.solve(model(a), y0, TS, engine="fused", check=False, **options)
    assert sol.engine == "fused" and sol.ys.device == y0.device
    assert start < 10 or sol.n_backstop.any()
    found = [sol.ys, sol.n_steps, sol.n_backstop, *(sol.steps or ())]
    if gradients:
        found += torch.autograd.grad(sol.ys.sin().sum(), [a, y0])
        assert found[-2].abs().max() > 0
    return found


def sdeint(device):
    y0 = torch.ones(5, 2, dtype=F64, device=device)
    options = {"engine": "fused", "seed": 2}
    return [amil.sdeint(cubic(2.0), y0, y0.new_tensor(TS), method="euler", dt=H, options=options)]


def prepared(device):
    y0 = torch.ones(5, 1, dtype=F64, device=device)
    solve = amil.prepare(cubic(2.0), y0, TS, amil.FixedStep("euler", H), engine="fused")
    return [solve(y0 / seed, seed=seed).ys for seed in (1, 2, 3)]


def estimated(device, **options):
    a = torch.tensor(2.0, dtype=F64).to(device).requires_grad_()
    y0, solver = torch.ones(1, dtype=F64, device=device), amil.FixedStep("milstein", H)
    options |= {"solver": solver, "engine": "fused", "wrt": [a], "check": False}
    found = amil.estimate(cubic(a), y0, TS, lambda ys: ys[-1, :, 0] ** 2, 256, seed=3, **options)
    return [found.mean, found.stderr, *found.gradients]


def checked(device):
    y0 = torch.full((64, 1), 0.5, dtype=F64, device=device)
    solver = amil.FixedStep("milstein", 2**-9)
    sol = amil.solve(cubic(1.0), y0, [0, 1], solver, seed=1, engine="fused", check=True)
    return [sol.ys, torch.tensor(sol.error)]


def case(model, **options):
    return functools.partial(solved, model, **options)


def fixed(scheme, model=cubic, area="auto", **options):
    return case(model, solver=amil.FixedStep(scheme, H, area), **options)


def lattice(y0):
    return {"noise": amil.BrownianLattice(0, 0.5, (PATHS, 1), cells=80, seed=4)}


CASES = {
    "default": case(cubic, gradients=True),
    "float32": fixed("milstein", dtype=F32, gradients=True),
    "default in float32": case(cubic, dtype=F32, gradients=True),
    "the paper's method": case(
        cubic, start=30, solver=amil.AdaptiveMilstein(amil.PathBounded(H, rho=4))
    ),
    "a user's backstop": case(cubic, start=300, more=lambda y0: {"backstop": Damped(y0)}),
    "implicit backstop": case(cubic, d=2, start=300, gradients=True),
    "tolerances": case(cubic, rtol=1e-2, atol=1e-3),
    **{
        name: fixed(name) for name in ("euler", "pmil", "tmil", "ssbm", "trapezoid", "tsrk1", "sri")
    },
    "corrected": fixed("corrected"),
    "additive noise": case(additive, d=2),
    "scalar noise": fixed("milstein", scalar, d=2),
    "commutative noise": fixed("milstein", commutative, d=2),
    "general noise": case(general, d=2, gradients=True),
    "Stratonovich": fixed("milstein", lambda a: general(a, "stratonovich"), d=2),
    **{
        f"{area} areas": fixed("milstein", general, area, d=2)
        for area in ("davie", "foster", "fourier", "kpw", "wiktorsson", "mrongowius-roessler")
    },
    "bounds": case(square_root, start=0.1, gradients=True),
    "reflection": case(walled),
    "event": fixed("milstein", event=lambda t, y: y[:, 0] - 0.5, gradients=True),
    "jumps": fixed("milstein", jumping, gradients=True),
    "table": fixed("euler", tabulated, shape=(16,), gradients=True),
    "a parameter for each path": fixed("euler", shape=(PATHS, 1), gradients=True),
    "sixteen states": case(chain, d=16),
    "implicit with loops": fixed("ssbm", network, d=6, shape=(2, 6, 16)),
    "network": fixed("euler", network, d=6, shape=(2, 6, 16), gradients=True),
    "network in float32": fixed("euler", network, d=6, shape=(2, 6, 16), dtype=F32, gradients=True),
    "special functions": fixed("milstein", special, d=2, gradients=True),
    "recorded steps": fixed("euler", record_steps=True),
    "lattice": case(cubic, solver=amil.FixedStep("milstein", 0.025), more=lattice),
    "sdeint": sdeint,
    "prepare": prepared,
    "estimate": estimated,
    "Sobol points": functools.partial(estimated, sampling="sobol"),
    "error check": checked,
}


def assert_agree(found, expected):
    """To rounding, which the steps may have amplified a little."""
    for ours, theirs in zip(found, expected, strict=True):
        ours, theirs = ours.detach().cpu(), theirs.detach()
        room = {F32: 1e-5, F64: 1e-11}.get(theirs.dtype, 0)
        torch.testing.assert_close(ours, theirs, rtol=room, atol=room, equal_nan=True)
