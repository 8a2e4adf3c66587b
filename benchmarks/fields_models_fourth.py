"""A fourth forty, written likewise, most of which are hard for an adaptive step too."""

import math

import numpy as np
import torch
from fields_models import F64, PI, Model, additive, columns, gibbs, last, line, model, rows
from fields_models_second import backward, cells, covariance, generator, stopped
from fields_models_third import absorbing, grid, normals, ode
from scipy import integrate, linalg, sparse, special
from scipy.sparse.linalg import spsolve

from amil_torch import SDE, Bounds, Jumps


def evolve(x, drift, noise, u, start, span):
    """The mean of u after a span, between reflecting walls."""
    return float(np.interp(start, x, backward(generator(x, drift, noise), u, span)))


def capped(x, drift, noise, start, span):
    """The mean of the lesser of the span and the time to reach the upper end."""
    a = absorbing(x, drift, noise)[0]
    time = spsolve(a, -np.ones(len(x)))
    return float(np.interp(start, x, time - backward(a, time, span)))


def until(span):
    return lambda sol: sol.t_event.nan_to_num(span)


# Benign models.


@model
def sovereign_debt():  # Share of GDP, years. Growth shocks and a constant deficit: the variance.
    sde = SDE(lambda t, d: 0.02 - 0.015 * d, lambda t, d: 0.03 * d)
    m = ode(lambda t, m: [0.02 - 0.015 * m[0], 0.04 * m[0] - 0.0291 * m[1]], [0, 20], [0.9, 0.81])
    value, truth = last(lambda d: (d - m[0]) ** 2), float(m[1] - m[0] ** 2)
    return Model(sde, rows(14_000, 0.9), grid(20, 21), {"dt": 0.25}, value, truth)


@model
def radon_house():  # Bq/m³, h, in NumPy. Gas seeps from the cellar into the living room.
    a, source = np.array([[-0.31, 0.05], [0.1, -0.66]]), np.array([150.0, 5.0])
    sde = additive(lambda t, c: torch.from_numpy(c.detach().numpy() @ a.T + source), 30, 4)
    truth = float(ode(lambda t, c: a @ c + source, [0, 8], [40, 20])[1])
    return Model(sde, rows(1000, 40, 20), grid(8, 9), {"dt": 0.1}, last(coordinate=1), truth)


@model
def wheat_flowering():  # Degree days, d. The variance of the day on which a crop flowers.
    options = {"dt": 1, "event": lambda t, y: 1100 - y[:, 0]}

    def value(sol):
        return (sol.t_event.nan_to_num(160) - 100) ** 2

    sde = additive(lambda t, y: 11 + 0 * y, 6)
    return Model(sde, rows(12_000, 0), [0, 160], options, value, 1100 * 36 / 11**3)


@model
def variance_swap():  # Years. The fair strike in Heston's model, well within Feller's condition.
    sde = SDE(
        lambda t, y: columns(3 * (0.04 - y[:, 0]), y[:, 0]),
        lambda t, y: columns(0.25 * y[:, 0].sqrt(), 0 * y[:, 0]),
        bounds=Bounds([0, -math.inf]),
    )
    truth = 0.04 - 0.05 * math.expm1(-3) / 3
    return Model(sde, rows(2000, 0.09, 0), [0, 1], {"dt": 1 / 252}, last(coordinate=1), truth)


@model
def postural_sway():  # mm, s. The autocovariance of a standing person's sway, over half a second.
    sde = additive(lambda t, y: columns(y[:, 1], -4 * y[:, 0] - 2 * y[:, 1]), 0, 16)
    truth = float(16 * linalg.expm(0.5 * np.array([[0, 1], [-4, -2]]))[0, 0])

    def value(sol):
        return (sol.ys[11:, :, 0] * sol.ys[10:-1, :, 0]).mean(0)

    return Model(sde, rows(1000, 0, 0), grid(60, 121), {"dt": 0.02}, value, truth)


@model
def distillation_trays():  # Mole fraction, min, in float32. A step of the feed passes 12 trays.
    def f(t, x):
        return (torch.cat([0.6 + 0 * x[:, :1], x[:, :-1]], 1) - x) / 1.5

    truth = 0.4 + 0.2 * float(special.gammainc(12, 20 / 1.5))
    y0, value = torch.full((500, 12), 0.4), last(coordinate=11)
    return Model(additive(f, 0.003), y0, [0, 20], {"rtol": 1e-3}, value, truth)


# Thin layers and small targets.


@model
def resonance_escape():  # Lethargy, µs. The chance that a slowing neutron passes a resonance.
    def rate(u):
        return 45 / (1 + ((u - 2.63) / 0.005) ** 2)

    capture = Jumps(lambda t, y: rate(y[:, 0]) * y[:, 1], lambda t, y, z: y * y.new_tensor([0, -1]))
    sde = additive(lambda t, y: y.new_tensor([0.5, 0]).expand_as(y), 0.02, 0, jumps=capture)
    x = cells(0, 5, 25_000)  # Capture far from the resonance is negligible.
    taken = spsolve(sparse.diags(rate(x)) - absorbing(x, 0.5, 0.02)[0], rate(x))
    value = last(coordinate=1)
    return Model(sde, rows(16_000, 0, 1), [0, 10], {"dt": 0.25}, value, float(1 - taken[0]))


@model
def membrane_permeation():  # nm, ns. The share of a drug that has crossed a thin barrier of 4 kT.
    def drift(x):
        return 0.5 * 4 * x / 0.09 * math.e ** (-(x**2) / 0.18)

    x = cells(-10, 10, 2000)
    sde = additive(lambda t, x: drift(x), 1, bounds=Bounds(-10, 10, reflect=True))
    truth, value = evolve(x, drift(x), 1, x > 0, -5, 200), last(lambda x: x > 0)
    return Model(sde, rows(16_000, -5), [0, 200], {"dt": 0.5}, value, truth)


@model
def receptor_search():  # µm, s. A receptor in a square corral finds a pit: Hasimoto's lattice sum.
    sde = additive(lambda t, x: 0 * x, 0.2**0.5, bounds=Bounds(-0.5, 0.5, reflect=True))
    options = {"dt": 0.05, "event": lambda t, x: x.norm(dim=1) - 0.04}
    truth = ((math.log(2) / 2 - math.log(0.04) - 1.31053) / (2 * PI) + 0.04**2 / 4) / 0.1
    return Model(sde, rows(6000, 0.5, 0.5), [0, 40], options, until(40), truth)


@model
def drone_near_miss():  # m, s. The chance that a drone passes within 15 m of a mast.
    count, sde = 20_000, additive(lambda t, y: y.new_tensor([20, 0]).expand_as(y), 0.3)
    y0 = torch.cat([rows(count, -1230), 60 * normals(count, 0)], 1)
    options = {"dt": 5, "event": lambda t, y: y.norm(dim=1) - 15}
    reach = 15 + 0.996 * (0.3**4 * 15 / 400) ** (1 / 3)  # Noise widens it: Groeneboom's constant.
    truth = math.erf(reach / (2 * (3600 + 0.09 * 61.5)) ** 0.5)
    return Model(sde, y0, [0, 120], options, stopped, truth)


@model
def range_accrual():  # Percent, years. The mean square of a rate's time in a corridor.
    def f(t, y):
        return columns(0 * y[:, 0], ((y[:, 0] - 3).abs() < 0.05).to(y.dtype))

    x = cells(-2, 8, 2000)
    a, inside = generator(x, 0, 1), sparse.diags(1.0 * (abs(x - 3) < 0.05))
    chain = sparse.bmat([[a, None, None], [inside, a, None], [None, 2 * inside, a]], format="csc")
    u = backward(chain, np.repeat([1, 0, 0], len(x)), 1)[-len(x) :]
    value, truth = last(torch.square, 1), float(np.interp(3, x, u))
    return Model(additive(f, 1, 0), rows(14_000, 3, 0), [0, 1], {"dt": 1 / 52}, value, truth)


@model
def hull_slamming():  # m, s. A narrow gate counts upward crossings of 1.5 m: Rice's rate.
    def f(t, y):
        z, v = y[:, 0], y[:, 1]
        gate = (-0.5 * ((z - 1.5) / 0.03) ** 2).exp() / (0.03 * (2 * PI) ** 0.5)
        return columns(v, -z - 0.4 * v, v.relu() * gate)

    def value(sol):
        return sol.ys[-1, :, 2]

    y0 = torch.cat([normals(3000, 1), normals(3000, 2), rows(3000, 0)], 1)
    truth = 60 / (2 * PI) * math.exp(-1.125 / 1.0009) / 1.0009**0.5
    return Model(additive(f, 0, 0.8**0.5, 0), y0, [0, 60], {"dt": 0.5}, value, truth)


@model
def hierarchical_funnel():  # Langevin's sampler in Neal's funnel: the chance of a small scale.
    def f(t, y):
        v, x = y[:, :1], y[:, 1:]
        pull = (-v).exp()
        return torch.cat([-v + (pull * x**2 - 1).sum(1, keepdim=True) / 2, -pull * x], 1)

    v = normals(24_000, 0)
    y0 = torch.cat([v, *[(v / 2).exp() * normals(24_000, k) for k in range(1, 9)]], 1)
    value, truth = last(lambda v: v < -1), float(special.ndtr(-1))
    return Model(additive(f, 2**0.5), y0, [0, 4], {"dt": 0.2}, value, truth)


# Pulses, cycles and aliasing.


@model
def aortic_pressure():  # mmHg, s, with `if`. Windkessel's mean pressure at the end of diastole.
    def inflow(t):
        phase = t % 0.8
        return 440 * math.sin(PI * phase / 0.25) if phase < 0.25 else 0.0

    sde = additive(lambda t, p: (inflow(float(t)) - p / 1.1) / 1.4, 2)
    edges = [0.8 * k + s for k in range(15) for s in (0, 0.25)] + [12]
    truth = float(ode(lambda t, p: (inflow(t) - p / 1.1) / 1.4, edges, [80])[0])
    return Model(sde, rows(500, 80), [0, 12], {"dt": 0.2}, last(), truth)


@model
def rectifier_ripple():  # V, s. A diode tops a capacitor up at each crest: the sag below the peak.
    def f(t, v):
        return ((17 * (100 * PI * t).sin() - v).relu() / 0.3 - v / 1000) / 1e-3

    def rhs(t, v):
        return (max(17 * math.sin(100 * PI * t) - v[0], 0) / 0.3 - v[0] / 1000) / 1e-3

    truth = 17 - float(ode(rhs, [0, 0.2], [16.5], max_step=5e-5, rtol=1e-8)[0])
    value = last(lambda v: 17 - v)
    return Model(additive(f, 0.03), rows(500, 16.5), [0, 0.2], {"dt": 2e-3}, value, truth)


@model
def orchard_frost():  # °C, h. The hours below zero in ten nights, with a daily cycle.
    def f(t, y):
        air = 7 + 6 * (2 * PI * (t - 9) / 24).sin() + y[:, 0]
        return columns(-y[:, 0] / 48, (air < 0).to(y.dtype))

    t = cells(0, 240, 24_000)
    spread = (0.3**2 * 24 * -np.expm1(-t / 24)) ** 0.5
    truth = float(240 * special.ndtr(-(7 + 6 * np.sin(2 * PI * (t - 9) / 24)) / spread).mean())
    value = last(coordinate=1)
    return Model(additive(f, 0.3, 0), rows(10_000, 0, 0), grid(240, 11), {"dt": 12}, value, truth)


@model
def traffic_light():  # Cars, s, with `if`. The queue at the end of the fifth green phase.
    def f(t, q):
        return torch.full_like(q, 0.2 if t % 90 < 47 else -0.3)

    x = cells(0, 80, 1600)
    red, green, u = generator(x, 0.2, 0.45), generator(x, -0.3, 0.45), x
    for _ in range(5):
        u = backward(red, backward(green, u, 43), 47)
    sde = additive(f, 0.45, bounds=Bounds(0, reflect=True))
    return Model(sde, rows(15_000, 0), grid(450, 6), {"dt": 10}, last(), float(u[0]))


@model
def seawall_overtopping():  # m, h. The chance that surge and tide top a crest within three days.
    w = 2 * PI / 12.42
    x = cells(-2.5, 1.45, 1200)  # The level of the water is surge plus tide.
    still = absorbing(x, -x / 20, 0.08)[0]
    tilt = absorbing(x, 1, 0)[0]

    def operator(t):
        return still + (w * math.cos(w * t) + math.sin(w * t) / 20) * tilt

    truth = 1 - float(np.interp(0, x, backward(operator, 1 + 0 * x, 72)))
    options = {"dt": 6, "event": lambda t, s: 1.45 - s[:, 0] - (w * t).sin()}
    sde = additive(lambda t, s: -s / 20, 0.08)
    return Model(sde, rows(40_000, 0), [0, 72], options, stopped, truth)


@model
def rotor_run_up():  # mm, s. An unbalanced rotor runs through its critical speed, and rings on.
    def force(t, sin):
        return 0.05 * (40 * t) ** 2 * sin(20 * t**2)

    def f(t, y):
        return columns(y[:, 1], -3600 * y[:, 0] - 0.6 * y[:, 1] + force(t, torch.sin))

    def value(sol):
        return sol.ys[-1, :, 0] ** 2 + sol.ys[-1, :, 1] ** 2 / 3600

    m = ode(lambda t, y: [y[1], -3600 * y[0] - 0.6 * y[1] + force(t, math.sin)], [0, 5], [0, 0])
    c = covariance([[0, 1], [-3600, -0.6]], np.diag([0, 4]), 5)
    truth = float(m[0] ** 2 + c[0, 0] + (m[1] ** 2 + c[1, 1]) / 3600)
    return Model(additive(f, 0, 2), rows(3000, 0, 0), [0, 5], {"dt": 0.01}, value, truth)


@model
def landau_zener():  # ns. A qubit is swept through an avoided crossing, with some dephasing.
    sign = torch.tensor([1, -1], dtype=F64)
    sde = SDE(
        lambda t, c: -0.5j * (2 * t * sign * c + 1.5 * c.flip(1)),
        lambda t, c: (-0.1j * sign * c)[..., None],
        "scalar",
        "stratonovich",
    )

    def bloch(t, b):
        return [-2 * t * b[1] - 0.02 * b[0], 2 * t * b[0] - 1.5 * b[2] - 0.02 * b[1], 1.5 * b[1]]

    truth = float(1 + ode(bloch, [-10, 10], [0, 0, 1])[2]) / 2
    y0, value = rows(3000, 1, 0, dtype=torch.complex128), last(lambda c: c.abs() ** 2)
    return Model(sde, y0, [-10, 10], {"dt": 0.1}, value, truth)


@model
def shift_dosimeter():  # µSv, h, with a table. Short jobs in a hot cell: the variance of the dose.
    jobs = [(1.3, 1.4, 400.0), (3.62, 3.7, 900.0), (6.05, 6.2, 300.0)]

    def rate(t):
        return next((high for a, b, high in jobs if a <= t < b), 2.0)

    sde = SDE(
        lambda t, d: torch.full_like(d, rate(float(t))),
        lambda t, d: torch.full_like(d, (0.05 * rate(float(t))) ** 0.5),
    )
    mean = 16 + sum((b - a) * (high - 2) for a, b, high in jobs)
    value = last(lambda d: (d - mean) ** 2)
    return Model(sde, rows(12_000, 0), grid(8, 9), {"dt": 0.25}, value, 0.05 * mean)


# Long spans with a conserved quantity.


@model
def comet_energy():  # AU, years. Outgassing jostles an orbit of eccentricity 0.85.
    mu = 4 * PI**2

    def f(t, y):
        r = y[:, :2]
        return torch.cat([y[:, 2:], -mu * r / r.square().sum(1, keepdim=True) ** 1.5], 1)

    def value(sol):
        return mu / sol.ys[-1, :, :2].norm(dim=1) - sol.ys[-1, :, 2:].square().sum(1) / 2

    sde, y0 = additive(f, 0, 0, 0.01, 0.01), rows(300, 5.55, 0, 0, (mu * 0.15 / 5.55) ** 0.5)
    return Model(sde, y0, [0, 26], {"dt": 0.05}, value, mu / 6 - 1e-4 * 26)


@model
def anharmonic_chain():  # Fermi, Pasta, Ulam and Tsingou's ring of 30: noise adds energy steadily.
    def f(t, y):
        s = y[:, :30].roll(-1, 1) - y[:, :30]
        force = s + s**3
        return torch.cat([y[:, 30:], force - force.roll(1, 1)], 1)

    def value(sol):
        x, p = sol.ys[-1].split(30, 1)
        s = x.roll(-1, 1) - x
        return (p**2 / 2 + s**2 / 2 + s**4 / 4).mean(1)

    sde, y0 = additive(f, *[0] * 30, *[0.1] * 30), torch.zeros(300, 60, dtype=F64)
    return Model(sde, y0, [0, 200], {"dt": 0.2}, value, 1)


@model
def plasma_slab():  # µm, ps. Each path is an electron, and the mean displacement pulls all back.
    def f(t, y):
        return columns(y[:, 1], -25 * y[:, 0].mean() + 0 * y[:, 0])

    def value(sol):
        x, v = sol.ys[-1].mean(0)
        return (x**2 + v**2 / 25).reshape(1)

    y0 = torch.cat([1 + 0.3 * normals(1500, 0), normals(1500, 1)], 1)
    return Model(additive(f, 0, 0.1), y0, [0, 60], {"dt": 0.2}, value, 1 + 0.01 * 60 / 25 / 1500)


@model
def cyclic_lizards():  # Shares, years. Rock, paper and scissors: the product of three morphs.
    def f(t, x):
        return x * (x.roll(1, 1) - x.roll(-1, 1))

    sde = SDE(f, lambda t, x: 0.01 * x)

    def value(sol):  # The drift keeps the product, and Itô's noise keeps its mean.
        return sol.ys[-1].prod(1)

    return Model(sde, rows(1500, 0.8, 0.1, 0.1), [0, 500], {"dt": 1}, value, 0.008)


# Switches, walls and singular forces.


@model
def quantised_servo():  # Counts, s, in NumPy. A stage sees its position through an encoder.
    def f(t, x):
        return torch.from_numpy(-60 * np.round(x.detach().numpy() - 20_000))

    x = cells(-2, 2, 2000)
    truth = evolve(x, -60 * np.round(x), 2, x**2, 0, 0.6)
    value = last(lambda x: (x - 20_000) ** 2)
    return Model(additive(f, 2), rows(8000, 20_000), [0, 0.6], {"dt": 0.01}, value, truth)


@model
def governor_deadband():  # Hz, s, in NumPy. The covariance of a grid's frequency and its reading.
    def drift(hertz):
        return np.interp(hertz, [49.5, 49.985, 50.015, 50.5], [1.5, 0, 0, -1.5])

    def f(t, y):
        hertz, reading = y.detach().numpy().T
        return torch.from_numpy(np.stack([drift(hertz), (hertz - reading) / 4], 1))

    def value(sol):
        return (sol.ys[8:] - 50).prod(2).mean(0)

    x = cells(-0.06, 0.06, 1200)
    work = integrate.cumulative_trapezoid(drift(50 + x), x, initial=0)
    weight = special.softmax(2 * work / 0.01**2)
    ahead = spsolve(sparse.eye(len(x), format="csc") - 4 * generator(x, drift(50 + x), 0.01), x)
    truth, y0 = float(weight @ (x * ahead)), rows(1000, 50, 50)
    return Model(additive(f, 0.01, 0), y0, grid(300, 61), {"dt": 1}, value, truth)


@model
def sea_ice_albedo():  # °C, years. The albedo drops at zero: the chance of open water in 40 years.
    def drift(c):
        return (-3 + 5 * (c > 0) - c) / 2

    x = cells(-12, 12, 2400)
    truth, value = evolve(x, drift(x), 1.3, x > 0, -3, 40), last(lambda c: c > 0)
    sde = additive(lambda t, c: drift(c), 1.3)
    return Model(sde, rows(30_000, -3), grid(40, 41), {"dt": 1}, value, truth)


@model
def solar_curtailment():  # kWh, h. What a small battery turns away, less what it fails to supply.
    def f(t, y):
        net = 1.5 - 1.2 * (y[:, 0] / 4) ** 0.5
        return columns(net, net)

    sde = SDE(
        f,
        lambda t, y: torch.full_like(y, 2)[..., None],
        "scalar",
        bounds=Bounds([0, -math.inf], [4, math.inf], reflect=True),
    )
    x = cells(0, 4, 800)
    net = 1.5 - 1.2 * (x / 4) ** 0.5
    a = generator(x, net, 2)
    whole = sparse.bmat([[a, sparse.csc_matrix(net[:, None])], [None, sparse.csc_matrix((1, 1))]])
    truth = 2 + float(np.interp(2, x, backward(whole.tocsc(), [*-x, 1], 24)[:-1]))

    def value(sol):
        return sol.ys[-1, :, 1] - sol.ys[-1, :, 0]

    return Model(sde, rows(4000, 2, 2), [0, 24], {"dt": 1}, value, truth)


@model
def radio_fading():  # s. Rayleigh's envelope at a Doppler of 50 Hz: the share of time 10 dB down.
    sde = additive(lambda t, r: 100 * (0.5 / r - r), 10, bounds=Bounds(0))
    y0 = (-line(0, 1, 3000).log()).sqrt()

    def value(sol):
        return (sol.ys[1:, :, 0] ** 2 < 0.1).double().mean(0)

    return Model(sde, y0, grid(0.2, 41), {"dt": 5e-3}, value, -math.expm1(-0.1))


@model
def fault_monitor():  # h. Wonham's filter of a switching fault: its mean chance to be wrong.
    sde = SDE(lambda t, p: 0.1 * (1 - 2 * p), lambda t, p: 3 * p * (1 - p), bounds=Bounds(0, 1))

    def energy(p):
        return 2 * (p * (1 - p)).log() + 0.2 / 9 / (p * (1 - p))

    def value(sol):
        p = sol.ys[10:, :, 0]
        return torch.minimum(p, 1 - p).mean(0)

    truth = gibbs(lambda p: torch.minimum(p, 1 - p), energy, 0, 1)
    return Model(sde, rows(1500, 0.5), grid(30, 61), {"dt": 0.25}, value, truth)


@model
def powder_bed():  # mm, s. An agitated grain bounces on a Hertzian floor: its mean height.
    def f(t, y):
        return columns(y[:, 1], -9810 + 3e7 * (-y[:, 0]).relu() ** 1.5 - 100 * y[:, 1])

    def energy(z):
        return (9810 * z + 1.2e7 * (-z).relu() ** 2.5) / 1e4

    def value(sol):
        return sol.ys[25:, :, 0].mean(0)

    sde, truth = additive(f, 0, 2e6**0.5), gibbs(lambda z: z, energy, -0.3, 25)
    return Model(sde, rows(2000, 1, 0), grid(0.5, 51), {"dt": 5e-4}, value, truth)


# Jumps.


@model
def chemotaxis():  # µm, s. A bacterium reverses more often when it swims away from its food.
    turn = Jumps(
        lambda t, y: 0.5 + 2.0 * (y[:, 0] * y[:, 1] > 0).to(y.dtype),
        lambda t, y, z: y * y.new_tensor([0, -2]),
    )
    sde = SDE(lambda t, y: columns(y[:, 1], 0 * y[:, 1]), lambda t, y: 0 * y, jumps=turn)
    return Model(sde, rows(8000, 5, 20), [0, 20], {"dt": 1}, last(torch.abs), 10)


@model
def warehouse_stockout():  # Units, d. Deliveries come at random while stock is under 20.
    refill = Jumps(lambda t, s: 1.0 * (s[:, 0] < 20).to(s.dtype), lambda t, s, z: 100 - s)
    sde = additive(lambda t, s: -30 + 0 * s, 15, jumps=refill)
    x = cells(-400, 200, 1200)
    rate = 1.0 * (x < 20)
    target = sparse.csc_matrix(0.5 * (abs(x - 100) < 0.3))
    reset = sparse.csc_matrix(rate[:, None]) @ target - sparse.diags(rate)
    u = backward((generator(x, -30, 15) + reset).tocsc(), x < 0, 20)
    value, truth = last(lambda s: s < 0), float(np.interp(100, x, u))
    return Model(sde, rows(30_000, 100), [0, 20], {"dt": 1}, value, truth)


@model
def karst_spring():  # mm/h, h. Storms raise a flow that recedes as its square: its mean.
    storms = Jumps(0.05, lambda t, q, z: -8 * torch.special.ndtr(z).log())
    sde = SDE(lambda t, q: -0.2 * q**2, lambda t, q: 0 * q, jumps=storms)

    def energy(q):
        return 2 * q.log() + q / 8 + 0.25 / q

    def value(sol):
        return sol.ys[10:, :, 0].mean(0)

    truth = gibbs(lambda q: q, energy, 0, 100)
    return Model(sde, rows(1500, 0.5), grid(1440, 61), {"dt": 6}, value, truth)


@model
def foraging_returns():  # m, min. An ant goes home at random, until it finds food 2 m away.
    home = Jumps(0.5, lambda t, x, z: -x)
    options = {"dt": 1, "event": lambda t, x: 2 - x[:, 0]}
    sde = additive(lambda t, x: 0 * x, 1, jumps=home)
    return Model(sde, rows(6000, 0), [0, 150], options, until(150), math.expm1(2) / 0.5)


# Heavy tails, barriers and phases.


@model
def leveraged_token():  # Dollars, years. The chance to keep half, at a volatility of 2.
    sde = SDE(lambda t, s: 0.3 * s, lambda t, s: 2 * s)
    truth = float(special.ndtr((math.log(2) - 1.7 * 2) / (2 * 2**0.5)))
    return Model(sde, rows(24_000, 100), grid(2, 9), {"dt": 0.25}, last(lambda s: s > 50), truth)


@model
def hay_ignition():  # K, d. Semenov's self-heating: the mean time until a stack runs away.
    def drift(kelvin):
        return 1.2 * math.e ** ((kelvin - 320) / 8) - 0.5 * (kelvin - 320)

    truth = capped(cells(300, 360, 3000), drift(cells(300, 360, 3000)), 3, 320, 300)
    options = {"dt": 2, "event": lambda t, kelvin: 360 - kelvin[:, 0]}
    sde = additive(lambda t, kelvin: drift(kelvin), 3)
    return Model(sde, rows(6000, 320), [0, 300], options, until(300), truth)


@model
def weak_localisation():  # µm, ps. A diffusing electron gathers flux: Lévy's area formula.
    def g(t, y):
        o = 0 * y[:, 0]
        rows_ = [columns(1 + o, o), columns(o, 1 + o), 20 * columns(-y[:, 1], y[:, 0])]
        return 0.1 * torch.stack(rows_, 1)

    sde, value = SDE(lambda t, y: 0 * y, g, "general"), last(torch.cos, 2)
    return Model(sde, rows(30_000, 0, 0, 0), [0, 10], {"dt": 2.5}, value, 1 / math.cosh(2))


@model
def riser_fatigue():  # MPa, s, in NumPy. Basquin's damage grows as the fifth power of the stress.
    def f(t, y):
        s = y.detach().numpy()[:, 0]
        return torch.from_numpy(np.stack([-s / 0.8, np.abs(s) ** 5 / 1e14], 1))

    moment = 40**5 * 8 * (2 / PI) ** 0.5 / 1e14
    truth = moment * integrate.quad(lambda t: (-math.expm1(-2.5 * t)) ** 2.5, 0, 120)[0]
    sde = additive(f, 40 * 2.5**0.5, 0)
    return Model(sde, rows(2000, 0, 0), [0, 120], {"dt": 1}, last(coordinate=1), truth)
