"""Forty more models with known answers. They were written without running the solver."""

import bisect
import math

import numpy as np
import torch
from fields_models import F64, PI, Model, additive, columns, last, line, model, passage, rows
from scipy import integrate, interpolate, linalg, sparse, special
from scipy.sparse.linalg import spsolve

from amil_torch import SDE, Bounds, Jumps


def cells(low, high, count):
    return line(low, high, count)[:, 0].numpy()


def generator(x, drift, noise):
    """Itô's generator by central differences on equal cells, between reflecting walls."""
    h = x[1] - x[0]
    up = noise**2 / (2 * h**2) + drift / (2 * h) + 0 * x
    down = noise**2 / (2 * h**2) - drift / (2 * h) + 0 * x
    up[-1] = down[0] = 0
    return sparse.diags([down[1:], -up - down, up[:-1]], [-1, 0, 1], format="csc")


def backward(operator, u, span):
    """Kolmogorov's backward equation. The operator is a matrix, or a function of time."""
    at = (lambda s, u: operator(span - s)) if callable(operator) else (lambda s, u: operator)
    u = np.asarray(u, float)
    return integrate.solve_ivp(
        lambda s, u: at(s, u) @ u, [0, span], u, "BDF", [span], jac=at, rtol=1e-6, atol=1e-8
    ).y[:, -1]


def covariance(a, q, span):
    """The covariance of a linear SDE from a fixed start, by Van Loan's method and doubling."""
    a, q, n = np.array(a, float), np.array(q, float), len(a)
    block = linalg.expm(np.block([[-a, q], [0 * a, a.T]]) * span / 2**16)
    step = block[n:, n:].T
    c = step @ block[:n, n:]
    for _ in range(16):
        c, step = c + step @ c @ step.T, step @ step
    return c


def stopped(sol):
    return ~sol.t_event.isnan()


# Benign models.


class Vasicek(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def __init__(self):
        super().__init__()
        self.speed = torch.nn.Parameter(torch.tensor(0.15, dtype=F64))
        self.level = torch.nn.Parameter(torch.tensor(0.04, dtype=F64))
        self.register_buffer("volatility", torch.tensor([0.015, 0], dtype=F64))

    def f(self, t, y):
        return columns(self.speed * (self.level - y[:, 0]), y[:, 0])

    def g(self, t, y):
        return self.volatility.expand_as(y)


@model
def zero_coupon_bond():  # Years. Vasicek's short rate and its integral.
    b = -math.expm1(-0.15 * 30) / 0.15
    truth = math.exp((0.04 - 0.015**2 / 0.045) * (b - 30) - 0.015**2 * b**2 / 0.6 - 0.01 * b)
    value = last(lambda x: (-x).exp(), 1)
    return Model(Vasicek(), rows(5000, 0.01, 0), [0, 30], {"dt": 1 / 12}, value, truth)


@model
def tumour_growth():  # Cells, d. Gompertz's law is linear in the logarithm.
    sde = SDE(lambda t, n: 0.006 * n * (1e12 / n).log(), lambda t, n: 0.03 * n)
    decay, top = math.exp(-0.006 * 365), math.log(1e12) - 0.03**2 / 0.012
    truth = math.exp(top + (math.log(1e9) - top) * decay + 0.03**2 / 0.024 * (1 - decay**2))
    return Model(sde, rows(3000, 1e9), [0, 365], {"dt": 1}, last(), truth)


@model
def ocean_warming():  # K, s. Two layers, while carbon dioxide doubles in 70 years.
    span, upper, deep = 70 * 3.156e7, 2.3e8, 3.3e9

    def f(t, y):
        uptake = 0.73 * (y[:, 0] - y[:, 1])
        return columns((3.7 * t / span - 1.13 * y[:, 0] - uptake) / upper, uptake / deep)

    a = np.zeros((4, 4))
    a[0, :3], a[1, :2] = np.array([-1.86, 0.73, 3.7]) / upper, np.array([0.73, -0.73]) / deep
    a[2, 3] = 1 / span
    truth = float(linalg.expm(a * span)[0, 3])
    return Model(additive(f, 2800 / upper, 0), rows(1000, 0, 0), [0, span], {}, last(), truth)


@model
def inertial_navigation():  # rad, m/s, m, s. A gyro's random walk drives Schuler's loop.
    radius, walk, span = 6.371e6, 3e-6, 3600
    sde = additive(lambda t, y: columns(-y[:, 1] / radius, 9.81 * y[:, 0], y[:, 1]), walk, 0, 0)
    w = (9.81 / radius) ** 0.5
    shape = 1.5 * span - 2 * math.sin(w * span) / w + math.sin(2 * w * span) / (4 * w)
    truth = (walk * radius) ** 2 * shape
    return Model(sde, rows(12_000, 0, 0, 0), [0, span], {}, last(torch.square, 2), truth)


@model
def oral_dose():  # mg, mg/L, h, in float32. Bateman's curve, with a noisy clearance.
    def f(t, y):
        return columns(-1.5 * y[:, 0], 1.5 * y[:, 0] / 35 - 0.09 * y[:, 1])

    sde = SDE(f, lambda t, y: y * y.new_tensor([0, 0.05]))
    truth = 320 / 35 * 1.5 / 1.41 * (math.exp(-0.09 * 12) - math.exp(-18))
    y0 = rows(2000, 320, 0, dtype=torch.float32)
    return Model(sde, y0, [0, 0.5, 1, 2, 4, 8, 12], {"rtol": 1e-3}, last(coordinate=1), truth)


@model
def fishery():  # Tonnes, years. Schaefer's stock under a constant effort has a gamma law.
    sde = SDE(
        lambda t, b: 0.5 * b * (1 - b / 2e6) - 0.2 * b,
        lambda t, b: 0.25 * b,
        sde_type="stratonovich",
    )
    return Model(sde, rows(4000, 2e6), [0, 60], {"dt": 0.1}, last(), 1.2e6)


@model
def gene_expression():  # Molecules, min. The chemical Langevin equation of mRNA and protein.
    change = torch.tensor([[1, -1, 0, 0], [0, 0, 1, -1]], dtype=F64)

    def rates(y):
        return columns(5 + 0 * y[:, 0], 0.1 * y[:, 0], 2 * y[:, 0], 0.02 * y[:, 1])

    sde = SDE(
        lambda t, y: rates(y) @ change.T,
        lambda t, y: change * rates(y).clamp(min=0).sqrt()[:, None],
        "general",
    )
    truth = float(covariance([[-0.1, 0], [2, -0.02]], np.diag([10, 200]), 240)[1, 1])
    value = last(lambda p: (p - 5000) ** 2, 1)
    return Model(sde, rows(12_000, 50, 5000), [0, 240], {"dt": 0.5}, value, truth)


@model
def solar_protons():  # m, s. The pitch angle scatters, and the protons spread along the field.
    speed, rate, span = 4.3e7, 2.9e-3, 3600
    sde = SDE(
        lambda t, y: columns(speed * y[:, 1], -rate * y[:, 1]),
        lambda t, y: columns(0 * y[:, 0], (rate * (1 - y[:, 1] ** 2)).sqrt()),
        bounds=Bounds([-math.inf, -1], [math.inf, 1]),
    )
    shape = integrate.quad(
        lambda s: math.expm1(-3 * rate * s) * math.expm1(-rate * (span - s)), 0, span
    )[0]
    truth = 2 * speed**2 / (3 * rate) * shape
    return Model(sde, rows(12_000, 0, 0), [0, span], {"dt": 10}, last(torch.square), truth)


@model
def taylor_dispersion():  # m, s. A dye spreads along a microchannel, in Poiseuille's flow.
    width, speed, d = 5e-5, 1e-3, 4e-10

    def f(t, y):
        across = y[:, 1] / width
        return columns(6 * speed * across * (1 - across), 0 * across)

    walls = Bounds([-math.inf, 0], [math.inf, width], reflect=True)
    k = np.arange(1, 200)
    size, rate = 6 * speed / (PI * k) ** 2, d * (2 * PI * k / width) ** 2
    truth = 2 * d * 5 + float((size**2 * (5 / rate + np.expm1(-5 * rate) / rate**2)).sum())
    y0 = torch.cat([rows(12_000, 0), line(0, width, 12_000)], 1)
    sde = additive(f, (2 * d) ** 0.5, (2 * d) ** 0.5, bounds=walls)
    return Model(sde, y0, [0, 5], {"dt": 0.005}, last(lambda x: (x - 5 * speed) ** 2), truth)


class Swing(torch.nn.Module):
    noise_type, sde_type = "additive", "ito"

    def __init__(self, count):
        super().__init__()
        self.count = count
        self.register_buffer("loads", 0.2 * torch.eye(2 * count, dtype=F64)[:, count:])

    def f(self, t, y):
        angle, speed = y.split(self.count, 1)
        flow = 5 * (angle.roll(-1, 1) - angle).sin()
        return torch.cat([speed, flow - flow.roll(1, 1) - speed], 1)

    def g(self, t, y):
        return self.loads.expand(len(y), -1, -1)


@model
def power_grid():  # rad, s. Ten generators on a ring share their noise equally.
    def value(sol):
        return sol.ys[-1, :, 10:].square().mean(1)

    return Model(Swing(10), torch.zeros(1500, 20, dtype=F64), [0, 10], {"dt": 0.005}, value, 0.02)


@model
def janus_swimmer():  # µm, s, in NumPy. An active particle's mean squared displacement.
    def f(t, y):
        angle = y.detach().numpy()[:, 2]
        return torch.from_numpy(np.stack([8 * np.cos(angle), 8 * np.sin(angle), 0 * angle], 1))

    def value(sol):
        return sol.ys[-1, :, :2].square().sum(1)

    truth = 4 * 0.2 * 20 + 2 * 64 / 0.16**2 * (3.2 + math.expm1(-3.2))
    sde = additive(f, 0.4**0.5, 0.4**0.5, 0.32**0.5)
    return Model(sde, rows(5000, 0, 0, 0), [0, 20], {"dt": 0.1}, value, truth)


@model
def interbank_lending():  # Dollars, years. Each path is a bank that borrows towards the mean.
    sde = additive(lambda t, x: 2 * (x.mean(0, keepdim=True) - x), 4e9)
    truth = 4e9**2 / 4 * -math.expm1(-4) * (1 - 1 / 15_000)
    value = last(lambda x: (x - x.mean()) ** 2)
    return Model(sde, rows(15_000, 5e10), [0, 1], {"dt": 0.01}, value, truth)


@model
def battery_discharge():  # s, in NumPy. A cell gives 5 W, with its voltage from a table.
    charge = [0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1]
    volts = [3.0, 3.35, 3.5, 3.6, 3.7, 3.82, 4.0, 4.2]

    def drain(q):
        return -5 / (10_800 * np.interp(q, charge, volts))

    x = cells(0, 1.1, 2000)
    truth = float(np.interp(0.95, x, backward(generator(x, drain(x), 2e-4), x, 5400)))
    sde = additive(lambda t, q: torch.from_numpy(drain(q.detach().numpy())), 2e-4)
    return Model(sde, rows(1000, 0.95), [0, 5400], {"dt": 10}, last(), truth)


# Exit times and barriers.


@model
def cortical_neuron():  # V, s. Noise carries a leaky neuron to its threshold: Siegert's time.
    sde = additive(lambda t, v: (-0.054 - v) / 0.02, 0.003 * (2 / 0.02) ** 0.5)
    truth = passage(lambda v: ((v + 0.054) / 0.003) ** 2 / 2, 0.003**2 / 0.02, -0.08, -0.065, -0.05)
    options = {"dt": 1e-3, "event": lambda t, v: -0.05 - v[:, 0]}
    return Model(sde, rows(6000, -0.065), [0, 2], options, lambda s: s.t_event.nan_to_num(2), truth)


@model
def ligand_capture():  # m, s. The chance to reach a small sphere in three dimensions.
    sde = additive(lambda t, x: 0 * x, 2e-10**0.5)
    options = {"dt": 5e-8, "event": lambda t, x: x.norm(dim=1) - 5e-9}
    truth = math.erfc(1e-8 / (4 * 1e-10 * 1e-5) ** 0.5) / 3
    return Model(sde, rows(20_000, 1.5e-8, 0, 0), [0, 1e-5], options, stopped, truth)


@model
def insurer_ruin():  # Euros, years. Exponential claims and a diffusion: Dufresne and Gerber.
    claims = Jumps(10.0, lambda t, u, z: 1e6 * torch.special.ndtr(z).log())
    sde = additive(lambda t, u: 1.3e7 + 0 * u, 1.5e6, jumps=claims)
    roots = np.roots([1.125, -14.125, 3])  # Lundberg's equation, in millions.
    weights = np.linalg.solve([[1, 1], 1 / (1 - roots)], [1, 1])
    truth = float(weights @ np.exp(-3 * roots))
    options = {"dt": 1 / 12, "event": lambda t, u: u[:, 0]}
    return Model(sde, rows(10_000, 3e6), [0, 40], options, stopped, truth)


@model
def ice_ages():  # K, kyr. Weak orbital forcing times the rare jumps between two climates.
    def f(t, kelvin):
        x = (kelvin - 283) / 5
        return 5 * (x - x**3 + 0.12 * (2 * PI * t / 100).sin())

    x = cells(-2.2, 2.2, 600)
    still, tilt = generator(x, x - x**3, 0.3), generator(x, 0.12, 0)
    u = backward(lambda t: still + math.sin(2 * PI * t / 100) * tilt, x > 0, 250)
    truth, value = float(np.interp(-1, x, u)), last(lambda kelvin: kelvin > 283)
    return Model(additive(f, 1.5), rows(15_000, 278), [0, 250], {"dt": 0.25}, value, truth)


# Jump rates that depend on the state.


@model
def bond_rupture():  # pN, s. Bell's rate grows with a noisy ramp of force. The bond breaks once.
    snap = Jumps(
        lambda t, y: 0.01 * (y[:, 0] / 8).exp() * y[:, 1],
        lambda t, y, z: y * y.new_tensor([0, -1]),
    )
    sde = SDE(
        lambda t, y: columns(1000 * y[:, 1], 0 * y[:, 1]),
        lambda t, y: columns(20 * y[:, 1], 0 * y[:, 1]),
        jumps=snap,
    )
    x = cells(-10, 140, 3000)
    rate = 0.01 * np.exp(x / 8)
    force = spsolve(sparse.diags(rate, format="csc") - generator(x, 1000, 20), rate * x)
    return Model(
        sde, rows(2000, 0, 1), [0, 0.2], {"dt": 0.005}, last(), float(np.interp(0, x, force))
    )


@model
def cell_division():  # L, min. A bacterium grows, and halves at a rate that is steep in its size.
    growth = math.log(2) / 30
    divide = Jumps(lambda t, v: 0.1 * (v[:, 0] / 2e-15) ** 8, lambda t, v, z: -v / 2)
    sde = SDE(lambda t, v: growth * v, lambda t, v: 0.02 * v, jumps=divide)
    x = cells(-3 * math.log(2), 3 * math.log(2), 1200)  # The logarithm of femtolitres.
    rate = sparse.diags(0.1 * (np.exp(x) / 2) ** 8)
    halve = sparse.eye(len(x), k=-len(x) // 6) - sparse.eye(len(x))
    operator = (generator(x, growth - 0.02**2 / 2, 0.02) + rate @ halve).tocsc()
    truth = 1e-15 * float(np.interp(0, x, backward(operator, np.exp(x), 200)))
    return Model(sde, rows(4000, 1e-15), [0, 200], {"dt": 1}, last(), truth)


@model
def atom_fluorescence():  # s. Quantum jumps count photons, as Bloch's equations say.
    decay, rabi, linewidth = 3.8e7, 1e8, 1e7

    def excited(psi):
        return psi[:, 1].abs() ** 2 / (psi.abs() ** 2).sum(1)

    def f(t, psi):
        loss = columns(0 * psi[:, 0], (decay + linewidth) / 2 * psi[:, 1])
        return -0.5j * rabi * psi.flip(1) - loss + decay / 2 * excited(psi)[:, None] * psi

    def g(t, psi):
        return columns(0 * psi[:, 0], -1j * linewidth**0.5 * psi[:, 1])[..., None]

    emit = Jumps(
        lambda t, psi: decay * excited(psi), lambda t, psi, z: psi.new_tensor([1, 0]) - psi
    )
    a = np.zeros((4, 4))  # The population, the coherence, the count and one.
    a[0, :2], a[1], a[2, 0] = [-decay, rabi], [-rabi, -(decay + linewidth) / 2, 0, rabi / 2], decay
    truth = float(linalg.expm(a * 5e-7)[2, 3])
    sde, y0 = SDE(f, g, "scalar", jumps=emit), rows(2000, 1, 0, dtype=torch.complex128)
    return Model(sde, y0, [0, 5e-7], {"dt": 2e-9}, lambda sol: sol.n_jumps, truth)


# Stiffness that sets in late, and forces that are nearly singular.


@model
def zener_clamp():  # V, s. A noisy current charges a capacitor until a diode holds it at 12 V.
    sde = additive(lambda t, v: 1e-3 * (1 - ((v - 12) / 0.05).exp()) / 1e-7, 6)
    k = 2 * 1e4 * 0.05 / 36  # The diode's current has a gamma law of this shape.
    truth = 0.05**2 * float(special.polygamma(1, k) + (special.digamma(k) - math.log(k)) ** 2)
    value = last(lambda v: (v - 12) ** 2)
    return Model(sde, rows(15_000, 0), [0, 2e-3], {"dt": 1e-5}, value, truth)


@model
def seal_track():  # m, s. A Brownian bridge between two fixes, up to a minute before the second.
    goal = torch.tensor([12_000, 5000], dtype=F64)
    sde = additive(lambda t, x: (goal - x) / (21_600 - t), 10)
    truth = (13_000 / 360) ** 2 + 2 * 100 * 60 * (1 - 1 / 360)

    def value(sol):
        return (sol.ys[-1] - goal).square().sum(1)

    return Model(sde, rows(8000, 0, 0), [0, 21_540], {"dt": 60}, value, truth)


@model
def tethered_pair():  # m, s. Brownian dynamics against Lennard-Jones's core. The energy is in kT.
    size, d = 3.4e-10, 2e-9

    def force(x):
        return 8 * (12 / x**13 - 6 / x**7) - x

    def energy(x):
        return 8 * (x**-12 - x**-6)

    x = cells(0.86, 6, 3000)
    u = backward(generator(x, force(x), 2**0.5), energy(x), 1e-10 * d / size**2)
    sde = additive(lambda t, r: d / size * force(r / size), (2 * d) ** 0.5)
    value, truth = last(lambda r: energy(r / size)), float(np.interp(2, x, u))
    return Model(sde, rows(8000, 2 * size), [0, 1e-10], {"dt": 1e-13}, value, truth)


@model
def vortex_pair():
    # m, s. Chorin's random vortices circle each other, and only viscosity parts them.
    def f(t, y):
        gap = y[:, :2] - y[:, 2:]
        swirl = 3e-3 / (2 * PI) * columns(-gap[:, 1], gap[:, 0]) / gap.square().sum(1, keepdim=True)
        return torch.cat([swirl, -swirl], 1)

    def value(sol):
        return (sol.ys[-1, :, :2] - sol.ys[-1, :, 2:]).square().sum(1)

    sde, y0 = additive(f, 3e-5**0.5), rows(8000, 0.005, 0, -0.005, 0)
    return Model(sde, y0, [0, 2], {"dt": 0.005}, value, 1e-4 + 8 * 1.5e-5 * 2)


# Thresholds and thin layers.


@model
def gear_rattle():  # m, s. A tooth flies freely across its backlash, and meets a stiff flank.
    def f(t, y):
        overlap = y[:, 0] - y[:, 0].clamp(-5e-5, 5e-5)
        return columns(y[:, 1], -2e7 / 0.5 * overlap - 200 * y[:, 1])

    value = last(torch.square, 1)
    return Model(additive(f, 0, 1), rows(12_000, 0, 0), [0, 0.06], {"dt": 1e-4}, value, 1 / 400)


@model
def gravel_transport():  # m/s, m, s. A grain moves and scatters only while the flow is over 0.78.
    def f(t, y):
        return columns((0.6 - y[:, 0]) / 0.5, 0.2 * (y[:, 0] > 0.78).to(y.dtype))

    def g(t, y):
        return columns(0.24 + 0 * y[:, 0], 0.05 * (y[:, 0] > 0.78).to(y.dtype))

    p = special.ndtr(-1.5)

    def together(lag):  # The covariance of moving now and moving later, by Owen's function.
        return p - 2 * special.owens_t(1.5, math.tanh(lag) ** 0.5) - p**2

    spread = integrate.quad(lambda lag: (60 - lag) * together(lag), 0, 15, limit=200)[0]
    truth = float(0.05**2 * 60 * p + 2 * 0.2**2 * spread)
    y0 = torch.cat([0.6 + 0.12 * torch.special.ndtri(line(0, 1, 20_000)), rows(20_000, 0)], 1)
    value = last(lambda x: (x - 12 * p) ** 2, 1)
    return Model(SDE(f, g), y0, [0, 60], {"dt": 0.1}, value, truth)


@model
def flow_cytometer():  # m, photons, s. A cell at 1 m/s shines while it crosses a thin beam.
    def f(t, y):
        return columns(1 + 0 * y[:, 0], 2e9 * (-2 * ((y[:, 0] - 1.25e-3) / 8e-6) ** 2).exp())

    truth = 2e9 * 8e-6 * (PI / 2) ** 0.5
    sde = additive(f, 1e-4, 0)
    return Model(sde, rows(2000, 0, 0), [0, 2e-3], {"dt": 2e-5}, last(coordinate=1), truth)


@model
def plankton_mixing():  # m, s, in SciPy. A well-mixed column stays so, across a calm pycnocline.
    mixing = interpolate.PchipInterpolator(
        [0, 4, 8, 9, 12, 13, 17, 20], [1e-2, 1e-2, 8e-3, 1e-4, 1e-4, 3e-3, 4e-3, 4e-3]
    )
    slope = mixing.derivative()
    sde = SDE(
        lambda t, z: torch.from_numpy(slope(z.detach().numpy())),
        lambda t, z: torch.from_numpy(np.sqrt(2 * mixing(z.detach().numpy()))),
        bounds=Bounds(0, 20, reflect=True),
    )
    value = last(lambda z: (z > 8) & (z < 13))
    return Model(sde, line(0, 20, 15_000), [0, 7200], {"dt": 60}, value, 0.25)


@model
def firm_sizes():  # Log size, years. Each path is a firm, and the smallest tenth grows fast.
    def f(t, x):
        rank = x.argsort(0).argsort(0)
        return (rank < len(x) // 10).to(x.dtype) - 0.1

    share = line(0, 1, 8000)  # The start is the stationary law, with two exponential tails.
    y0 = 18 + torch.where(
        share < 0.1, 0.05 * (share / 0.1).log(), -0.45 * ((1 - share) / 0.9).log()
    )
    value = last(lambda x: (x - x.quantile(0.1)).abs())
    return Model(additive(f, 0.3), y0, [0, 20], {"dt": 1 / 12}, value, 0.1 * 0.05 + 0.9 * 0.45)


# Pulses, switches and tables in time, in Python.


@model
def spin_echo():  # m, rad, s. Stejskal and Tanner's two gradient pulses measure diffusion.
    strength, start, length, apart, d = 2.675e8 * 0.12, 5.3e-3, 2.4e-3, 41.5e-3, 2.3e-9

    def f(t, y):
        if start <= t < start + length:
            gradient = strength
        elif start + apart <= t < start + apart + length:
            gradient = -strength
        else:
            gradient = 0.0
        return columns(0 * y[:, 0], gradient * y[:, 0])

    truth = math.exp(-((strength * length) ** 2) * (apart - length / 3) * d)
    sde = additive(f, (2 * d) ** 0.5, 0)
    return Model(sde, rows(10_000, 0, 0), [0, 0.06], {"dt": 1e-3}, last(torch.cos, 1), truth)


@model
def classroom_air():
    # ppm, h. A timetable gives the pupils and the air changes, with short airings.
    timetable = [
        (8.0, 26, 0.4),
        (9.55, 0, 12),
        (9.68, 26, 0.4),
        (11.3, 0, 12),
        (11.38, 22, 0.4),
        (12.12, 22, 12),
        (12.2, 22, 0.4),
    ]
    starts = [row[0] for row in timetable]

    def f(t, c):
        _, pupils, changes = timetable[max(bisect.bisect_right(starts, float(t)) - 1, 0)]
        return 75 * pupils - changes * (c - 420)

    excess = 30
    for (start, pupils, changes), end in zip(timetable, [*starts[1:], 13], strict=True):
        level = 75 * pupils / changes
        excess = level + (excess - level) * math.exp(-changes * (end - start))
    sde = SDE(f, lambda t, c: 0.1 * (c - 420))
    return Model(sde, rows(1000, 450), [8, 13], {}, last(), 420 + excess)


@model
def control_rod():  # W, s. Point kinetics with prompt neutrons of 20 µs. A rod moves at 2 s.
    def matrix(reactivity):
        return np.array([[(reactivity - 0.0065) / 2e-5, 0.08], [0.0065 / 2e-5, -0.08]])

    def f(t, y):
        reactivity = 0.0 if t < 2 else 0.002
        return y @ torch.from_numpy(matrix(reactivity)).T

    start = [1e6, 1e6 * 0.0065 / 2e-5 / 0.08]
    truth = float((linalg.expm(8 * matrix(0.002)) @ start)[0])
    sde = SDE(f, lambda t, y: y * y.new_tensor([1.5, 0]))
    return Model(sde, rows(500, *start), [0, 10], {"dt": 0.01}, last(), truth)


@model
def flashing_ratchet():  # nm, µs. A sawtooth of 7 kT is off for 4 and on for 8, at declared times.
    def f(t, x):
        if float(t) % 12 < 4:
            return torch.zeros_like(x)
        return 1.0 - 8 * (x % 8 < 1).to(x.dtype)

    x = cells(-32, 48, 4000)
    on, off = generator(x, 1.0 - 8 * (x % 8 < 1), 2**0.5), generator(x, 0, 2**0.5)
    u = x
    for _ in range(4):
        u = backward(off, backward(on, u, 8), 4)
    options = {"dt": 0.25, "breakpoints": [4, 12, 16, 24, 28, 36, 40]}
    truth = float(np.interp(0, x, u))
    return Model(additive(f, 2**0.5), rows(10_000, 0), [0, 48], options, last(), truth)


@model
def earnings_straddle():  # Dollars, years. The volatility is six times as high on one day.
    def g(t, s):
        return (1.5 if int(float(t) * 252) == 27 else 0.25) * s

    deviation = ((0.25**2 * 62 + 1.5**2) / 252) ** 0.5
    truth = 2 * 180 * math.erf(deviation / 8**0.5)
    value = last(lambda s: (s - 180).abs())
    return Model(
        SDE(lambda t, s: 0 * s, g), rows(15_000, 180), [0, 0.25], {"dt": 1 / 52}, value, truth
    )


# Long spans, many coordinates and float32.


@model
def paul_trap():  # m, s. An ion in a field at 10 MHz warms towards 1 mK: Mathieu's equation.
    drive, damping = 2 * PI * 1e7, 1e5
    kick = (2 * damping * 1.38e-26 / 6.6e-26) ** 0.5

    def f(t, y):
        return columns(y[:, 1], 0.15 * drive**2 * (drive * t).cos() * y[:, 0] - damping * y[:, 1])

    def moments(s, m):  # In radians of the drive, for a noise of one.
        k, c = 0.15 * math.cos(s), damping / drive
        return [2 * m[1], m[2] + k * m[0] - c * m[1], 2 * k * m[1] - 2 * c * m[2] + 1]

    m = integrate.solve_ivp(moments, [0, drive * 8e-6], [0, 0, 0], "DOP853", rtol=1e-9, atol=1e-9)
    truth = float(m.y[0, -1]) * kick**2 / drive**3
    sde = additive(f, 0, kick)
    return Model(sde, rows(12_000, 0, 0), [0, 8e-6], {"dt": 5e-9}, last(torch.square), truth)


class RigidBody(torch.nn.Module):
    noise_type, sde_type = "diagonal", "stratonovich"

    def __init__(self):
        super().__init__()
        self.register_buffer("inertia", torch.tensor([1200, 2100, 2900], dtype=F64))

    def f(self, t, spin):
        return torch.linalg.cross(self.inertia * spin, spin) / self.inertia

    def g(self, t, spin):
        return (0.2 / self.inertia).expand_as(spin)


@model
def tumbling_debris():  # rad/s, s. Euler's equations keep the energy, and random torques add to it.
    body, y0 = RigidBody(), rows(500, 0.02, 0.1, 0.02)

    def energy(spin):
        return (body.inertia * spin**2).sum(-1) / 2

    truth = float(energy(y0[0]) + (0.2**2 / (2 * body.inertia)).sum() * 21_600)
    return Model(body, y0, [0, 21_600], {"dt": 2}, lambda sol: energy(sol.ys[-1]), truth)


class Lorenz96(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"

    def f(self, t, x):
        return (x.roll(-1, 1) - x.roll(2, 1)) * x.roll(1, 1) - x

    def g(self, t, x):
        return torch.full_like(x, 6.0)


@model
def midlatitude_weather():
    # Units of 5 d, in float32. Lorenz's advection keeps the energy of 40 sites.
    def value(sol):
        return sol.ys[-1].square().mean(1)

    return Model(Lorenz96(), torch.zeros(600, 40), [0, 10], {"dt": 0.05}, value, 18)


@model
def leak_test():  # Pa, s, in float32. A bottle at 200 bar loses a millionth each second.
    sde = additive(lambda t, p: -1e-6 * (p - 101_325), 5)
    truth = (2e7 - 101_325) * -math.expm1(-6e-5)
    y0 = rows(500, 2e7, dtype=torch.float32)
    return Model(sde, y0, [0, 60], {"dt": 0.01}, last(lambda p: 2e7 - p.double()), truth)


# Multiplicative noise near zero.


@model
def stellar_dynamo():  # Diffusion times. On-off intermittency: the chance of a grand minimum.
    sde = SDE(lambda t, b: 0.3 * b - b**3, lambda t, b: b, sde_type="stratonovich")
    edge = math.log(0.1)
    x = cells(edge - 36, edge + 4, 2000)  # The logarithm of the field.
    truth = float(np.interp(0, x, backward(generator(x, 0.3 - np.exp(2 * x), 1), x < edge, 50)))
    value = last(lambda b: b.abs() < 0.1)
    return Model(sde, rows(16_000, 1), [0, 50], {"dt": 0.05}, value, truth)


@model
def outbreak_fadeout():
    # Cases, d. The chance that three imported cases die out: Feller's branching.
    sde = SDE(lambda t, i: (0.3 - 0.2) * i, lambda t, i: ((0.3 + 0.2) * i).sqrt(), bounds=Bounds(0))
    truth = math.exp(2 * 0.1 * 3 / (0.5 * math.expm1(-6)))
    return Model(sde, rows(15_000, 3), [0, 60], {"dt": 1}, last(lambda i: i == 0), truth)
