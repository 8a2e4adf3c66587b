"""Models with known answers, each set up as a user from its field would, in that field's units."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from amil_torch import SDE, Bounds, Jumps

PI, F64 = math.pi, torch.float64


class Model(NamedTuple):
    sde: Any
    y0: torch.Tensor
    ts: Any
    options: dict
    value: Callable  # Of the solution, for each path. Its mean is known.
    truth: float


MODELS = {}


def model(function):
    MODELS[function.__name__] = function
    return function


def rows(count, *state, dtype=F64):
    return torch.tensor(state, dtype=dtype).repeat(count, 1)


def line(low, high, count):
    """The midpoints of equal cells, as a column."""
    return (low + (high - low) * (torch.arange(count, dtype=F64) + 0.5) / count)[:, None]


def additive(f, *sizes, **more):
    return SDE(f, lambda t, y: y.new_tensor(sizes).expand_as(y), **more)


def columns(*parts):
    return torch.stack(parts, 1)


def last(function=lambda x: x, coordinate=0):
    return lambda sol: function(sol.ys[-1, :, coordinate])


def gibbs(function, energy, low, high):
    """The mean of a function under the density exp(-energy), by quadrature."""
    x = line(low, high, 200_000)[:, 0]
    return float((function(x) * (-energy(x)).softmax(0)).sum())


def passage(energy, diffusion, wall, start, goal):
    """The mean time from `start` up to `goal`, above a reflecting `wall`, by quadrature."""
    x, dx = line(wall, goal, 200_000)[:, 0], (goal - wall) / 200_000
    inner = (-energy(x)).exp().cumsum(0) * dx
    return float((energy(x).exp() * inner)[x > start].sum() * dx / diffusion)


@model
def sliding_mode_control():  # rad, s. A relay: Laplace's law.
    sde = additive(lambda t, e: -5 * e.sign(), 0.2)
    return Model(sde, rows(20_000, 0.1), [0, 0.5], {}, last(torch.abs), 0.2**2 / 10)


@model
def thermostat():  # °C, min. The heater gives 0.5 below 20 °C, and the room loses 0.2.
    sde = additive(lambda t, c: 0.5 * (c < 20) - 0.2, 0.1)
    truth = 0.1**2 / 2 * (1 / 0.2**2 + 1 / 0.3**2 - 1 / 0.06) * 0.1**2
    return Model(sde, rows(30_000, 19), [0, 30], {"dt": 0.1}, last(lambda c: (c - 20) ** 2), truth)


@model
def layered_aquifer():  # m, d. With Itô's calculus and a jump in g, the density goes as 1/g².
    sde = SDE(
        lambda t, x: 0 * x,
        lambda t, x: 0.1 + 0.3 * (x > 0).to(x.dtype),
        bounds=Bounds(-1, 1, reflect=True),
    )
    return Model(sde, rows(20_000, 0), [0, 200], {"dt": 0.5}, last(lambda x: x > 0), 1 / 17)


@model
def debye_layer():  # nm, ns. Ions at a charged wall.
    def energy(x):
        return -3 * (-x / 0.3).exp()

    sde = additive(lambda t, x: energy(x) / 0.3, 2**0.5, bounds=Bounds(0, 5, reflect=True))
    truth = gibbs(lambda x: x < 0.3, energy, 0, 5)
    return Model(sde, rows(10_000, 2), [0, 10], {"dt": 0.01}, last(lambda x: x < 0.3), truth)


@model
def sedimenting_colloid():  # m, s, in float32.
    sde = additive(lambda t, z: -2e-6 + 0 * z, (8e-13) ** 0.5, bounds=Bounds(0, reflect=True))
    return Model(sde, rows(20_000, 1e-6, dtype=torch.float32), [0, 5], {"dt": 0.02}, last(), 2e-7)


@model
def optical_tweezers():  # m, s. Equipartition, with a corner at 3 kHz.
    drag, stiffness, heat = 9.4e-9, 1.8e-4, 4.1e-21
    sde = additive(lambda t, x: -stiffness / drag * x, (2 * heat / drag) ** 0.5)
    truth = heat / stiffness
    return Model(sde, rows(20_000, 0), [0, 5e-3], {"dt": 1e-4}, last(torch.square), truth)


@model
def fene_dumbbell():  # A polymer's spring has a pole at full extension.
    sde = additive(lambda t, q: -0.5 * q / (1 - q**2 / 10), 1)
    return Model(sde, rows(20_000, 0), [0, 8], {"dt": 0.02}, last(torch.square), 10 / 13)


@model
def level_repulsion():  # Dyson's gap between two eigenvalues.
    sde = additive(lambda t, s: 2 / s, 2**0.5)
    return Model(sde, rows(20_000, 0.05), [0, 1], {"dt": 0.01}, last(torch.square), 6.0025)


@model
def enzyme_assay():  # µM, s. Michaelis and Menten's substrate runs out, and the product is all.
    def f(t, y):
        rate = 2 * y[:, 0] / (0.05 + y[:, 0])
        return columns(-rate, rate)

    sde = SDE(f, lambda t, y: y * y.new_tensor([0.001, 0]))
    return Model(sde, rows(500, 101, 0), [0, 120], {"dt": 1}, last(coordinate=1), 101)


@model
def laser_flash():  # K, ms. A Gaussian pulse of 10 µs heats a foil by 30 K.
    def f(t, y):
        return 30 * (-0.5 * ((t - 3.37) / 0.01) ** 2).exp() / (0.01 * (2 * PI) ** 0.5) - y / 20

    truth = 30 * math.exp(-6.63 / 20)
    return Model(additive(f, 0.1), rows(1000, 0), [0, 10], {"rtol": 1e-3}, last(), truth)


@model
def buck_converter():  # V, s. A filter after a switch at 20 kHz, which is on 30% of the time.
    sde = additive(lambda t, v: (12.0 * (t * 2e4 % 1 < 0.3) - v) / 2e-3, 0.5)
    return Model(sde, rows(1000, 0), [0, 0.02], {}, last(), 3.6)


@model
def irrigation():  # mm, d. An hour of water each week, with its times declared.
    sde = SDE(lambda t, w: 480.0 * (t % 7 < 1 / 24) - 0.1 * w, lambda t, w: 0.05 * w)
    edges = [7 * k + x for k in range(4) for x in (0, 1 / 24)][1:]
    truth = sum(4800 * math.expm1(0.1 / 24) * math.exp(-0.7 * k) for k in range(1, 5))
    return Model(sde, rows(2000, 0), [0, 28], {"dt": 0.25, "breakpoints": edges}, last(), truth)


@model
def cloudburst():  # m³/s, h. Ten minutes of rain fall late in a month.
    sde = SDE(lambda t, q: 300.0 * ((t - 700.4).abs() < 1 / 12) - q / 30, lambda t, q: 0.02 * q)
    return Model(sde, rows(1000, 0), [0, 720], {"dt": 1}, last(), 50 * math.exp(-19.6 / 30))


@model
def macrospin():  # ns. A magnet precesses in a noisy field, and keeps its length.
    def g(t, m):
        x, y, z = m.unbind(1)
        o = 0 * x
        return 0.5 * torch.stack([columns(o, -z, y), columns(z, o, -x), columns(-y, x, o)], 1)

    sde = SDE(
        lambda t, m: 17.6 * columns(-m[:, 1], m[:, 0], 0 * m[:, 2]), g, "general", "stratonovich"
    )
    return Model(sde, rows(500, 1, 0, 0), [0, 20], {"dt": 0.01}, _squared_length, 1)


def _squared_length(sol):
    return sol.ys[-1].abs().square().sum(1)


@model
def satellite():  # km, s. A low orbit keeps its radius for a day, under slight buffeting.
    def f(t, y):
        r = y[:, :2]
        return torch.cat([y[:, 2:], -398600 * r / r.square().sum(1, keepdim=True) ** 1.5], 1)

    y0 = rows(200, 7000, 0, 0, (398600 / 7000) ** 0.5)
    sde = additive(f, 0, 0, 1e-6, 1e-6)
    return Model(sde, y0, [0, 86400], {"dt": 60}, lambda s: s.ys[-1, :, :2].norm(dim=1), 7000)


@model
def synchrotron():  # Turns. Noise heats an undamped oscillation at a known rate.
    sde = additive(lambda t, y: 1.95 * columns(y[:, 1], -y[:, 0]), 0, 0.02)
    return Model(sde, rows(4000, 1, 0), [0, 500], {"dt": 0.1}, _squared_length, 1.2)


@model
def predators_and_prey():  # Years. Lotka and Volterra's invariant rises by σ²/2 in a year.
    def f(t, y):
        return columns(y[:, 0] * (1 - y[:, 1]), y[:, 1] * (y[:, 0] - 1))

    def excess(sol):
        return (sol.ys[-1] - sol.ys[-1].log() - 1).sum(1)

    sde = SDE(f, lambda t, y: y * y.new_tensor([0.03, 0]))
    truth = 2 - math.log(3) + 0.03**2 / 2 * 200
    return Model(sde, rows(4000, 3, 1), [0, 200], {"dt": 0.1}, excess, truth)


@model
def protein_folding():  # µs. The mean time to cross a barrier of 3 kT.
    def energy(x):
        return 3 * (x**2 - 1) ** 2

    sde = additive(lambda t, x: -12 * x * (x**2 - 1), 2**0.5)
    options = {"dt": 0.05, "event": lambda t, x: 1 - x[:, 0]}
    truth = passage(energy, 1, -2.5, -1, 1)
    return Model(sde, rows(10_000, -1), [0, 150], options, lambda sol: sol.t_event, truth)


@model
def josephson_junction():  # Phase slips give a voltage, by Stratonovich's formula.
    x, s = line(0, 2 * PI, 400), line(0, 2 * PI, 400).T
    inner = ((-x.cos() + (x - s).cos() - 0.5 * s) / 0.3).exp().mean() * 2 * PI
    truth = 0.3 * -math.expm1(-PI / 0.3) / float(inner)
    sde = additive(lambda t, p: 0.5 - p.sin(), 0.6**0.5)
    y0 = rows(4000, PI / 6)
    return Model(sde, y0, [0, 20, 220], {"dt": 0.2}, lambda s: (s.ys[2] - s.ys[1]) / 200, truth)


@model
def vacancy_hopping():  # Å, ps. Lifson and Jackson's diffusion over barriers of 5 kT.
    k = 2 * PI / 2.5
    sde = additive(lambda t, x: -0.5 * 2.5 * k * (k * x).sin(), 1)
    truth = 100 / float(torch.special.i0(torch.tensor(2.5))) ** 2
    y0 = rows(20_000, 0)
    return Model(sde, y0, [0, 5, 105], {"dt": 0.05}, lambda s: (s.ys[2] - s.ys[1]) ** 2, truth)


@model
def reaction_time():  # s. A decision between two bounds.
    options = {"dt": 0.01, "event": lambda t, x: 0.06 - x[:, 0].abs()}
    sde, truth = additive(lambda t, x: 0.2 + 0 * x, 0.1), 0.3 * math.tanh(1.2)
    return Model(sde, rows(10_000, 0), [0, 5], options, lambda sol: sol.t_event, truth)


@model
def fatigue_crack():  # mm, cycles. Paris's law runs away, and the part fails at 25 mm.
    sde = SDE(lambda t, a: 1e-5 * a**2, lambda t, a: 1e-4 * a**2)
    options = {"event": lambda t, a: 25 - a[:, 0], "rtol": 1e-3}
    truth = (1 - 1 / 25) / 1e-5
    return Model(sde, rows(2000, 1), [0, 3e5], options, lambda sol: sol.t_event, truth)


@model
def genetic_drift():  # Generations. Heterozygosity decays, and alleles are lost.
    sde = SDE(lambda t, p: 0 * p, lambda t, p: (p * (1 - p) / 200).sqrt(), bounds=Bounds(0, 1))
    value = last(lambda p: p * (1 - p))
    return Model(sde, rows(40_000, 0.05), [0, 200], {"dt": 1}, value, 0.0475 / math.e)


@model
def call_centre():  # Callers, min. A queue in heavy traffic.
    sde = additive(lambda t, q: -2 + 0 * q, 4, bounds=Bounds(0, reflect=True))
    return Model(sde, rows(20_000, 0), [0, 120], {"dt": 1}, last(), 4)


@model
def soil_moisture():  # mm, d. Storms arrive at random, by Campbell's theorem.
    storms = Jumps(0.3, lambda t, y, z: 12 * z.abs())
    sde = SDE(lambda t, s: -s / 10, lambda t, s: 0 * s, jumps=storms)
    return Model(sde, rows(10_000, 30), [0, 90], {"dt": 1}, last(), 36 * (2 / PI) ** 0.5)


@model
def aftershocks():  # d. Hawkes's rate jumps at each shock.
    shocks = Jumps(lambda t, y: y[:, 0], lambda t, y, z: 8 + 0 * y)
    sde = SDE(lambda t, y: 10 * (0.5 - y), lambda t, y: 0 * y, jumps=shocks)
    return Model(sde, rows(20_000, 2.5), [0, 20], {"dt": 0.1}, lambda sol: sol.n_jumps, 50)


@model
def qubit_dephasing():  # µs. A complex amplitude, detuned by 5 MHz.
    sde = SDE(lambda t, c: -10j * PI * c, lambda t, c: -0.7j * c, sde_type="stratonovich")
    y0 = rows(10_000, 1, dtype=torch.complex128)
    return Model(sde, y0, [0, 2], {"dt": 0.005}, last(torch.real), math.exp(-0.49))


@model
def kerr_fibre():  # W, km. The phase turns with the power, which only decays.
    sde = SDE(lambda t, a: (1.3j * a.abs() ** 2 - 0.023) * a, lambda t, a: 0.01 * a)
    y0 = rows(500, 1.5, dtype=torch.complex64)
    return Model(sde, y0, [0, 80], {"dt": 0.1}, _squared_length, 2.25 * math.exp(-0.0459 * 80))


@model
def back_trajectory():  # km, h. Air that converged is traced back to where it was.
    sde = additive(lambda t, x: -0.05 * x, 3)
    truth = 100 * math.exp(4.8) + 90 * math.expm1(4.8)
    return Model(sde, rows(20_000, 10), [48, 0], {"dt": 1}, last(torch.square), truth)


@model
def denoising():  # A sampler runs from noise of size 80 back to data of size 0.05.
    sde = SDE(lambda t, x: 2 * t * x / (0.05**2 + t**2), lambda t, x: (2 * t).sqrt() + 0 * x)
    y0 = 80 * torch.special.ndtri(line(0, 1, 20_000))
    return Model(sde, y0, [80, 0], {"dt": 0.4}, last(torch.square), 0.05**2)


@model
def grain_sizes():  # m/s, s. Each grain has its own response time, over three decades.
    tau = 10 ** line(-3, 0, 10_000)
    sde = SDE(lambda t, v: -v / tau, lambda t, v: 0.1 * (2 / tau).sqrt() + 0 * v)
    return Model(sde, rows(10_000, 0), [0, 4], {"dt": 0.02}, last(torch.square), 0.01)


@model
def brake_pads():  # mm/s, s. Each pad has its own dry friction.
    grip = line(20, 60, 20_000)
    sde = additive(lambda t, v: -grip * v.sign(), 3)
    truth = float((9 / (2 * grip)).mean())
    return Model(sde, rows(20_000, 0), [0, 1], {"dt": 0.005}, last(torch.abs), truth)


@model
def tabulated_tide():  # m, h, in NumPy. A lagoon follows the sea.
    def f(t, y):
        return torch.as_tensor((np.cos(0.5 * t.numpy()) - y.detach().numpy()) / 2)

    truth = (math.cos(50) + math.sin(50)) / 2
    return Model(additive(f, 0.02), rows(500, 0), [0, 100], {"dt": 0.25}, last(), truth)


@model
def dosing_pump():  # pH, s, in NumPy. A relay takes over once the tank has come to its set point.
    def f(t, y):
        return torch.as_tensor(-0.05 * np.sign(y.detach().numpy() - 7))

    value = last(lambda y: (y - 7).abs())
    return Model(additive(f, 0.03), rows(5000, 9), [0, 60], {"dt": 0.25}, value, 0.009)


@model
def fireflies():  # Kuramoto's mean field. The order solves r = I1(4r)/I0(4r).
    def f(t, p):
        return 2 * (p.sin().mean(0) * p.cos() - p.cos().mean(0) * p.sin())

    def order(sol):
        return torch.exp(1j * sol.ys[-1]).mean(0).abs()

    return Model(additive(f, 1), rows(2000, 0), [0, 10], {"dt": 0.05}, order, 0.8315)


@model
def herding():  # Opinions move towards the side of the crowd's mean at a fixed pace.
    sde = additive(lambda t, x: -3 * (x - x.mean(0)).sign(), 0.5)
    value = last(lambda x: (x - x.mean()).abs())
    return Model(sde, rows(5000, 0), [0, 2], {"dt": 0.02}, value, 0.25 / 6)


@model
def growing_surface():  # Edwards and Wilkinson's roughness, on 32 sites.
    sde = additive(lambda t, h: h.roll(1, 1) + h.roll(-1, 1) - 2 * h, 1)

    def slopes(sol):
        return (sol.ys[-1] - sol.ys[-1].roll(1, 1)).square()

    rates = 4 * (PI * torch.arange(32) / 32).sin() ** 2
    truth = float(0.5 * -(-2 * rates * 20).expm1().mean())
    return Model(sde, torch.zeros(500, 32), [0, 20], {"dt": 0.1}, slopes, truth)


@model
def sparse_prior():  # Langevin's sampler for 100 coefficients under Laplace's prior, in float32.
    sde = additive(lambda t, w: -20 * w.sign(), 2**0.5)
    y0 = torch.zeros(200, 100)
    return Model(sde, y0, [0, 1], {"dt": 0.002}, lambda sol: sol.ys[-1] ** 2, 2 / 400)


@model
def radical_chemistry():  # mol/L, s. A radical lives for a millisecond, between slow species.
    def f(t, c):
        made, used = 0.1 * c[:, 0], 1e3 * c[:, 1]
        return columns(-made, made - used, used)

    sde = SDE(f, lambda t, c: c * c.new_tensor([0.02, 0, 0]))
    value, truth = last(coordinate=1), 1e-7 / math.e
    return Model(sde, rows(500, 1e-3, 0, 0), [0, 10], {"rtol": 1e-3}, value, truth)


@model
def ship_roll():  # rad, s. A lightly damped resonance in a white sea.
    sde = additive(lambda t, y: columns(y[:, 1], -0.36 * y[:, 0] - 0.024 * y[:, 1]), 0, 0.01)
    truth = 1e-4 / (2 * 0.024 * 0.36)
    return Model(sde, rows(20_000, 0, 0), [0, 400], {"dt": 1}, last(torch.square), truth)
