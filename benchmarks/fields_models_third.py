"""Another forty, written likewise, which vary in the quantity that is tested."""

import itertools
import math

import numpy as np
import torch
from fields_models import F64, PI, Model, additive, columns, last, line, model, rows
from fields_models_second import backward, cells, covariance, generator, stopped
from scipy import integrate, interpolate, linalg, sparse, special

from amil_torch import SDE, Bounds, Jumps


def grid(span, count):
    return torch.linspace(0, span, count, dtype=F64)


def normals(count, seed):
    """Normal quantiles in a shuffled order, as a column."""
    order = torch.randperm(count, generator=torch.Generator().manual_seed(seed))
    return torch.special.ndtri(line(0, 1, count))[order]


def mixed(f, matrix):
    """A model whose noise is a constant matrix."""
    matrix = torch.as_tensor(matrix, dtype=F64)
    return SDE(f, lambda t, y: matrix.expand(len(y), -1, -1), "additive")


def ode(rhs, edges, start, **more):
    """The end of an ODE's solution, which is restarted at each edge."""
    options = {"method": "LSODA", "rtol": 1e-9, "atol": 1e-12} | more
    for span in itertools.pairwise(edges):
        start = integrate.solve_ivp(rhs, span, start, **options).y[:, -1]
    return start


def mean_covariance(a, q, ts, first):
    """A linear SDE's covariance from a fixed start, averaged over the even outputs ts[first:]."""
    h = float(ts[1] - ts[0])
    step, gain = linalg.expm(np.array(a, float) * h), covariance(a, q, h)
    c = total = 0 * gain
    for k in range(1, len(ts)):
        c = step @ c @ step.T + gain
        total = total + c * (k >= first)
    return total / (len(ts) - first)


def absorbing(x, drift, noise):
    """The generator with an absorbing upper end, and the rate at which each cell is absorbed."""
    h, leak = x[1] - x[0], 0 * x
    leak[-1] = (noise**2 / h**2 + drift / h + 0 * x)[-1]
    return (generator(x, drift, noise) - sparse.diags(leak)).tocsc(), leak


# Benign models.


@model
def dryden_gust():  # m/s, s. The autocovariance of an aircraft's vertical gust, over 2 s.
    sde = additive(
        lambda t, y: columns(y[:, 1], -y[:, 0] / 25 - 0.4 * y[:, 1]), 0, (4 / 125) ** 0.5
    )

    def value(sol):
        gust = sol.ys[..., 0] + 3**0.5 * 5 * sol.ys[..., 1]
        return gust[1] * gust[2]

    truth = 4 * (1 - 2 / 10) * math.exp(-2 / 5)
    return Model(sde, rows(22_000, 0, 0), [0, 40, 42], {"dt": 0.05}, value, truth)


@model
def finch_beaks():  # mm, generations. Lande's drift of two genetically correlated traits.
    genetic, best = np.array([[0.5, 0.38], [0.38, 0.4]]), torch.tensor([10.7, 9.2], dtype=F64)
    pull = torch.from_numpy(genetic / 100)
    sde = mixed(lambda t, z: (best - z) @ pull, np.linalg.cholesky(genetic / 300))
    truth = float(covariance(-genetic / 100, genetic / 300, 200)[0, 1])

    def value(sol):
        return (sol.ys[-1] - best).prod(1)

    return Model(sde, best.repeat(20_000, 1), [0, 200], {"dt": 1}, value, truth)


@model
def rubidium_clock():  # s. Allan's variance at ten minutes, from a week of phase readings.
    sde = additive(lambda t, y: columns(y[:, 1], 0 * y[:, 1]), 1e-11, 3e-14)

    def value(sol):
        return sol.ys[..., 0].diff(n=2, dim=0).square().mean(0) / (2 * 600**2)

    truth = 1e-22 / 600 + 9e-28 * 600 / 3
    return Model(sde, rows(100, 0, 0), grid(999 * 600, 1000), {"dt": 60}, value, truth)


@model
def led_lifetime():  # lm, h. The time until a lamp has faded to 70%.
    sde = SDE(lambda t, y: -1e-5 * y, lambda t, y: 6e-4 * y)
    options = {"dt": 100, "event": lambda t, y: y[:, 0] - 560}
    truth = -math.log(0.7) / (1e-5 + 6e-4**2 / 2)
    return Model(
        sde, rows(2000, 800), [0, 1.5e5], options, lambda s: s.t_event.nan_to_num(1.5e5), truth
    )


@model
def river_oxygen():  # mg/L, d, in NumPy. Streeter and Phelps's sag below an outfall.
    def f(t, y):
        load, oxygen = y.detach().numpy().T
        return torch.from_numpy(np.stack([-0.3 * load, 0.7 * (9.1 - oxygen) - 0.3 * load], 1))

    sde = SDE(f, lambda t, y: columns(0.1 * y[:, 0], 0.2 + 0 * y[:, 1]))
    truth = 9.1 - 0.3 * 18 / 0.4 * (math.exp(-1.5) - math.exp(-3.5)) - 1.1 * math.exp(-3.5)
    return Model(sde, rows(1000, 18, 8), grid(5, 6), {"dt": 0.02}, last(coordinate=1), truth)


@model
def market_share():  # Weeks. Sethi's advertising model: the chance of a share under 35% in a year.
    def drift(x):
        return 0.03 * (1 - x) ** 0.5 - 0.05 * x

    def noise(x):
        return 0.15 * x * (1 - x)

    x = cells(0, 1, 1000)
    truth = float(np.interp(0.2, x, backward(generator(x, drift(x), noise(x)), x < 0.35, 52)))
    sde = SDE(lambda t, x: drift(x), lambda t, x: noise(x), bounds=Bounds(0, 1))
    return Model(sde, rows(24_000, 0.2), [0, 52], {"dt": 1 / 7}, last(lambda x: x < 0.35), truth)


@model
def soil_carbon():  # t/ha, years. The weather shakes both pools' decay. The carbon respired in all.
    a = np.array([[-0.4, 0, 0], [0.06, -0.02, 0], [0.34, 0.02, 0]])
    decay, litter = torch.from_numpy(a.T.copy()), torch.tensor([3, 0, 0], dtype=F64)
    sde = SDE(
        lambda t, c: litter + c @ decay,
        lambda t, c: 0.2 * (c @ decay)[..., None],
        "scalar",
        "stratonovich",
    )
    whole = np.zeros((4, 4))
    whole[:3, :3], whole[0, 3] = a + 0.02 * a @ a, 3
    truth = float((linalg.expm(30 * whole) @ [5, 60, 0, 1])[2])
    return Model(sde, rows(500, 5, 60, 0), grid(30, 31), {"dt": 1 / 12}, last(coordinate=2), truth)


@model
def glacier_length():
    # m, years, in float32. Roe and Baker's three stages: the variance about 8 km.
    def f(t, y):
        return columns(-y[:, 0], y[:, 0] - y[:, 1], y[:, 1] - (y[:, 2] - 8000)) / 15

    a = (np.eye(3, k=-1) - np.eye(3)) / 15
    truth = float(covariance(a, np.diag([150**2, 0, 0]), 300)[2, 2])
    y0, value = rows(12_000, 0, 0, 8000, dtype=torch.float32), last(lambda x: (x - 8000) ** 2, 2)
    return Model(additive(f, 150, 0, 0), y0, [0, 300], {"dt": 1}, value, truth)


# Fluxes and time integrals.


@model
def nanowire_heat():  # Å, ps, amu. The heat flux along 12 atoms, between baths at 500 and 100 K.
    n, mass, spring = 12, 28, 400
    friction, kelvin = np.zeros(n), np.zeros(n)
    friction[[0, -1]], kelvin[[0, -1]] = 10, [500, 100]
    lattice = spring * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    a = np.block([[0 * lattice, np.eye(n)], [lattice, -np.diag(friction)]])
    q = np.concatenate([np.zeros(n), 2 * friction * 0.8314 * kelvin / mass])
    matrix, ts = torch.from_numpy(a.T.copy()), grid(10, 101)

    def value(sol):
        x, v = sol.ys[50:].split(n, 2)
        return (-mass * spring * x.diff(dim=2) * (v[..., 1:] + v[..., :-1]) / 2).mean((0, 2))

    c = mean_covariance(a, np.diag(q), ts, 50)[:n, n:]
    stretch = np.diff(c, axis=0)
    truth = float(-mass * spring * (np.diag(stretch) + np.diag(stretch, 1)).mean() / 2)
    sde = additive(lambda t, y: y @ matrix, *np.sqrt(q).tolist())
    return Model(sde, torch.zeros(600, 2 * n, dtype=F64), ts, {"dt": 0.025}, value, truth)


@model
def flagellum_cycles():
    # nm, s. The area that two bending modes sweep shows broken detailed balance.
    def f(t, y):
        u, v = -250 * y[:, 0] + 120 * y[:, 1], 120 * y[:, 0] - 250 * y[:, 1]
        return columns(u, v, (y[:, 0] * v - y[:, 1] * u) / 2)

    def g(t, y):
        o = 0 * y[:, 0]
        parts = [columns(400 + o, o), columns(o, 120 + o), columns(-200 * y[:, 1], 60 * y[:, 0])]
        return torch.stack(parts, 1)

    # The mean rate is 60 (<x²> - <y²>), and that difference relaxes at 500 per second.
    truth = 60 * (400**2 - 120**2) / 500 * (1 + math.expm1(-500) / 500)
    sde = SDE(f, g, "general", "stratonovich")
    return Model(sde, rows(1000, 0, 0, 0), [0, 1], {"dt": 0.004}, last(coordinate=2), truth)


@model
def building_in_quake():
    # m, s, with `if`. The energy per kg that dampers take in a burst of shaking.
    w, damping = 2 * PI / 0.25, 0.1 * 2 * PI / 0.25

    def envelope(t):  # Jennings's.
        if t < 1.5:
            return (t / 1.5) ** 2
        if t < 5:
            return 1.0
        return math.exp(-0.6 * (t - 5))

    def f(t, y):
        x, v = y[:, 0], y[:, 1]
        return columns(v, -(w**2) * x - damping * v, damping * v**2)

    def moments(t, m):
        return [
            2 * m[1],
            m[2] - w**2 * m[0] - damping * m[1],
            -2 * w**2 * m[1] - 2 * damping * m[2] + (0.4 * envelope(t)) ** 2,
            damping * m[2],
        ]

    sde = SDE(f, lambda t, y: y.new_tensor([0, 0.4 * envelope(float(t)), 0]).expand_as(y))
    truth = float(ode(moments, [0, 1.5, 5, 20], [0, 0, 0, 0])[3])
    return Model(sde, rows(1500, 0, 0, 0), [0, 20], {"dt": 0.02}, last(coordinate=2), truth)


@model
def delivery_van():
    # °C, h, with a list. Bacteria grow by Ratkowsky's law while the doors are open.
    stops = [(1.05, 1.2), (2.3, 2.42), (3.52, 3.7), (5.1, 5.2), (6.55, 6.72)]

    def air(t):  # The temperature that the surface of the food tends to, and the rate.
        return (28.0, 6.0) if any(a <= t < b for a, b in stops) else (2.0, 5.0)

    def f(t, y):
        goal, rate = air(float(t))
        return columns(rate * (goal - y[:, 0]), (0.03 * (y[:, 0] + 2)) ** 2)

    def moments(t, m):
        goal, rate = air(t)
        return [rate * (goal - m[0]), 1 - 2 * rate * m[1], 9e-4 * ((m[0] + 2) ** 2 + m[1])]

    truth = float(ode(moments, [0, *np.ravel(stops), 8], [2, 0, 0])[2])
    sde = additive(f, 1, 0)
    return Model(sde, rows(500, 2, 0), grid(8, 9), {"dt": 0.25}, last(coordinate=1), truth)


@model
def fission_chamber():  # V, s. Campbell's mode integrates the square of short pulses that pile up.
    tau, rate, height, hiss, span = 5e-8, 2e6, 0.02, 10, 2e-5
    pulses = Jumps(rate, lambda t, y, z: y.new_tensor([height, 0]).expand_as(y))
    sde = additive(lambda t, y: columns(-y[:, 0] / tau, y[:, 0] ** 2), hiss, 0, jumps=pulses)
    spread, mean = (rate * height**2 + hiss**2) * tau / 2, rate * height * tau
    truth = spread * (span - tau / 2) + mean**2 * (span - 1.5 * tau)
    return Model(sde, rows(1000, 0, 0), [0, span], {"dt": 1e-7}, last(coordinate=1), truth)


@model
def wave_buoy():  # m, s, in NumPy. Quadratic drag takes all the power that the sea puts in.
    def f(t, y):
        z, v = y.detach().numpy().T
        return torch.from_numpy(np.stack([v, -2.5 * z - 0.4 * v * np.abs(v)], 1))

    def value(sol):
        return 0.4 * sol.ys[100:, :, 1].abs().pow(3).mean(0)

    sde = additive(f, 0, 0.5)
    return Model(sde, rows(400, 0, 0), grid(300, 601), {"dt": 0.5}, value, 0.5**2 / 2)


# Differences and covariances of two coordinates.


@model
def dual_listing():  # Dollars, min. One share on two exchanges: the variance of the gap.
    def f(t, p):
        return 0.7 * (p.flip(1) - p)

    def g(t, p):
        common, o = 6e-4 * p.mean(1), 0 * p[:, 0]
        return torch.stack([columns(common, 0.01 + o, o), columns(common, o, 0.01 + o)], 1)

    def value(sol):
        return (sol.ys[10:, :, 0] - sol.ys[10:, :, 1]).square().mean(0)

    sde = SDE(f, g, "general")
    return Model(sde, rows(300, 150, 150), grid(390, 391), {"dt": 1}, value, 2e-4 / 2.8)


@model
def survey_receiver():  # m, s. Kalman's filter starts from a vague prior: its error after 2 min.
    def gain(t):
        return 25 / (4 + 25 * t)

    sde = SDE(
        lambda t, y: columns(0 * y[:, 0], gain(t) * (y[:, 0] - y[:, 1])),
        lambda t, y: columns(0 * y[:, 0], 2 * gain(t) + 0 * y[:, 0]),
    )
    y0 = torch.cat([412 + 5 * normals(12_000, 0), rows(12_000, 412)], 1)

    def value(sol):
        return (sol.ys[-1, :, 0] - sol.ys[-1, :, 1]) ** 2

    return Model(sde, y0, [0, 120], {"dt": 1}, value, 4 * gain(120))


@model
def sodium_channels():  # Channels, ms. Closed, open and inactivated: the first two's covariance.
    change = torch.tensor([[-1, 1, 0, 0], [1, -1, -1, 1], [0, 0, 1, -1]], dtype=F64)

    def rates(y):
        return columns(9 * y[:, 0], 6 * y[:, 1], 0.05 * y[:, 1], 0.02 * y[:, 2])

    sde = SDE(
        lambda t, y: rates(y) @ change.T,
        lambda t, y: change * rates(y).sqrt()[:, None],
        "general",
        bounds=Bounds(0),
    )
    p = linalg.expm(4 * np.array([[-9, 6, 0], [9, -6.05, 0.02], [0, 0.05, -0.02]]))[:, 0]
    mean = torch.from_numpy(5000 * p[:2])

    def value(sol):
        return (sol.ys[-1, :, :2] - mean).prod(1)

    truth = float(-5000 * p[0] * p[1])
    return Model(sde, rows(14_000, 5000, 0, 0), [0, 4], {"dt": 0.1}, value, truth)


@model
def truck_platoon():  # m, s. Twenty drivers follow by Helly's law: the variance of the last gap.
    n, ts = 20, grid(300, 301)

    def f(t, y):
        x, v = y.split(n, 1)
        follow = 0.3 * (-x.diff(dim=1) - 10 - 1.5 * v[:, 1:]) - 0.5 * v.diff(dim=1)
        return torch.cat([v, 0.2 * (25 - v[:, :1]), follow], 1)

    ahead = np.eye(n, k=-1) - np.eye(n)
    by_x, by_v = 0.3 * ahead, 0.5 * ahead - 0.45 * np.eye(n)
    by_x[0, 0], by_v[0, 0] = 0, -0.2
    sizes = [0] * n + [0.1] + [0.3] * (n - 1)
    a = np.block([[0 * ahead, np.eye(n)], [by_x, by_v]])
    c = mean_covariance(a, np.diag(np.square(sizes)), ts, 60)
    truth = float(c[n - 1, n - 1] + c[n - 2, n - 2] - 2 * c[n - 1, n - 2])

    def value(sol):
        return (sol.ys[60:, :, n - 2] - sol.ys[60:, :, n - 1] - 47.5).square().mean(0)

    y0 = rows(400, *[-47.5 * k for k in range(n)], *[25] * n)
    return Model(additive(f, *sizes), y0, ts, {"dt": 1}, value, truth)


@model
def dendrite_synapse():  # mV, ms. A cable of 100 compartments: the drop next to one noisy synapse.
    n, ts = 100, grid(10, 101)

    def f(t, v):
        padded = torch.cat([v[:, :1], v, v[:, -1:]], 1)
        return 18 * (padded[:, 2:] - 2 * v + padded[:, :-2]) - (v + 65) / 20

    links = np.diff(np.eye(n), axis=0)
    sizes = np.where(np.arange(n) == 70, 4, 0.05)
    c = mean_covariance(-18 * links.T @ links - np.eye(n) / 20, np.diag(sizes**2), ts, 10)

    def value(sol):
        return (sol.ys[10:, :, 70] - sol.ys[10:, :, 69]).square().mean(0)

    sde, y0 = additive(f, *sizes.tolist()), torch.full((200, n), -65, dtype=F64)
    return Model(sde, y0, ts, {"dt": 0.025}, value, float(links[69] @ c @ links[69]))


# Variances, most of them about a large offset.


@model
def crystal_oven():  # K, s. A heater at full power warms up, and then enters its proportional band.
    def f(t, kelvin):
        return 0.5 * ((358.15 - kelvin) / 0.03).clamp(0, 1) - (kelvin - 298.15) / 300

    x = cells(358.05, 358.2, 30_000)
    weight = special.softmax(
        2
        / 0.02**2
        * integrate.cumulative_trapezoid(f(0, torch.from_numpy(x)).numpy(), x, initial=0)
    )
    mean = float(weight @ x)
    truth, value = float(weight @ (x - mean) ** 2), last(lambda kelvin: (kelvin - mean) ** 2)
    return Model(additive(f, 0.02), rows(12_000, 350), [0, 30], {"dt": 0.1}, value, truth)


@model
def wavelength_lock():
    # nm, s. A laser is held on an etalon's fringe, which is 2 pm wide: Student's law.
    def f(t, y):
        error = y - 1550.12
        return -2000 * error / (1 + (error / 0.002) ** 2)

    sde, value = additive(f, 1e-3**0.5), last(lambda y: (y - 1550.12) ** 2)
    return Model(sde, rows(14_000, 1550.12), [0, 0.05], {"rtol": 1e-4}, value, 0.002**2 / 13)


@model
def draining_blender():
    # g/L, min, with float(t). A tank runs nearly dry, and stops smoothing its feed.
    def turnover(t):
        return 50 / (2000 - 16.5 * float(t))

    sde = SDE(
        lambda t, c: turnover(t) * (240 - c), lambda t, c: torch.full_like(c, 2 * turnover(t))
    )
    truth = float(ode(lambda t, m: 4 * turnover(t) ** 2 - 2 * turnover(t) * m, [0, 120], [0])[0])
    value = last(lambda c: (c - 240) ** 2)
    return Model(sde, rows(12_000, 240), grid(120, 13), {"dt": 1}, value, truth)


@model
def spike_anneal():  # nm, s, in NumPy. Boron spreads in the half second at the top of a recipe.
    times, celsius = [0, 20, 50, 51.6, 56.6, 100], [400, 650, 650, 1050, 650, 400]

    def diffusion(t):
        return 0.76e14 * np.exp(-3.46 / (8.617e-5 * (np.interp(t, times, celsius) + 273.15)))

    sde = SDE(lambda t, x: 0 * x, lambda t, x: torch.full_like(x, np.sqrt(2 * diffusion(float(t)))))
    t = cells(0, 100, 100_000)
    truth, value = float(200 * diffusion(t).mean()), last(lambda x: (x - 40) ** 2)
    return Model(sde, rows(12_000, 40), [0, 100], {"dt": 1}, value, truth)


@model
def lock_in_amplifier():
    # V, s. Noise is mixed with a reference of 1 kHz, and logged each millisecond.
    w, tau, density = 2 * PI * 1000, 0.03, 5e-9
    sde = SDE(
        lambda t, x: (1e-6 - x) / tau,
        lambda t, x: 2**0.5 * density / tau * (w * t).cos() + 0 * x,
    )
    truth = density**2 / (2 * tau) * (1 + 1 / (1 + (w * tau) ** 2))
    value = last(lambda x: (x - 1e-6) ** 2)
    return Model(sde, rows(12_000, 1e-6), [0, 0.3], {"dt": 1e-3}, value, truth)


@model
def magnetron_electrons():  # m, s. Collisions let gyrating electrons creep across a field of 10 mT.
    gyro, nu, thermal = 1.76e9, 1e8, 6e5

    def f(t, y):
        u, v = y[:, 2], y[:, 3]
        return columns(u, v, -gyro * v - nu * u, gyro * u - nu * v)

    rate, kick = complex(nu, gyro), thermal * (2 * nu) ** 0.5
    truth = 4 * thermal**2 * (1e-7 / rate + (np.exp(-rate * 1e-7) - 1) / rate**2).real
    y0 = torch.cat([rows(6000, 0, 0), thermal * normals(6000, 1), thermal * normals(6000, 2)], 1)

    def value(sol):
        return sol.ys[-1, :, :2].square().sum(1)

    return Model(additive(f, 0, 0, kick, kick), y0, [0, 1e-7], {"dt": 5e-10}, value, float(truth))


@model
def sgd_plateau():
    # Epochs. The loss of 60 weights at the noise floor, with a few sharp directions.
    n, ts = 60, grid(200, 201)
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    curvature = 1.6 / np.arange(1, n + 1) ** 1.5
    hessian = torch.from_numpy(basis * curvature @ basis.T)
    sde = mixed(lambda t, w: (1 - w) @ hessian, 0.05 * basis * curvature**0.5)
    filled = -np.expm1(-2 * curvature * ts[50:, None].numpy()).mean(0)

    def value(sol):
        error = sol.ys[50:] - 1
        return (error @ hessian * error).sum(2).mean(0) / 2

    truth = float(0.05**2 / 4 * curvature @ filled)
    return Model(sde, torch.ones(100, n, dtype=F64), ts, {"dt": 1}, value, truth)


# Autocorrelations and orientations.


@model
def protein_tumbling():
    # ns. A bond turns on the sphere: the second Legendre correlation over 2 ns.
    def g(t, u):
        x, y, z = u.unbind(1)
        o = 0 * x
        return 0.2**0.5 * torch.stack([columns(o, -z, y), columns(z, o, -x), columns(-y, x, o)], 1)

    def value(sol):
        u = sol.ys / sol.ys.norm(dim=2, keepdim=True)
        return (1.5 * (u[1:] * u[:-1]).sum(2) ** 2 - 0.5).mean(0)

    sde = SDE(lambda t, u: 0 * u, g, "general", "stratonovich")
    return Model(sde, rows(1000, 0, 0, 1), grid(100, 51), {"dt": 1}, value, math.exp(-1.2))


@model
def pulp_fibres():  # rad, s. Jeffery's rod lies along the shear, and flips quickly now and then.
    def f(t, angle):
        return -20 * (100 * angle.sin() ** 2 + angle.cos() ** 2) / 101

    x, ts = cells(0, PI, 400), grid(20, 201)
    h, drift = x[1] - x[0], f(0, torch.from_numpy(x)).numpy()[:, None]
    up, down = (np.roll(np.eye(len(x)), k, 1) for k in (1, -1))
    step = linalg.expm(
        0.1 * (0.05 * (up + down - 2 * np.eye(len(x))) / h**2 + drift * (up - down) / (2 * h))
    )
    u, means = np.sin(x) ** 2, []
    for _ in range(200):
        u = step @ u
        means.append(u.mean())

    def value(sol):
        return sol.ys[1:, :, 0].sin().square().mean(0)

    sde = additive(f, 0.1**0.5)
    return Model(sde, line(0, PI, 1000), ts, {"dt": 0.1}, value, float(np.mean(means)))


@model
def rough_waveguide():
    # µm. Anderson's localisation: the logarithm of a wave grows along the guide.
    k, rough = 2 * PI * 1.5 / 1.55, 1.7
    sde = SDE(
        lambda t, y: columns(y[:, 1], -(k**2) * y[:, 0]),
        lambda t, y: columns(0 * y[:, 0], -rough * y[:, 0])[..., None],
        "scalar",
        "stratonovich",
    )

    def value(sol):
        return (sol.ys[-1, :, 0] ** 2 + (sol.ys[-1, :, 1] / k) ** 2).log() / 2

    phase = line(0, PI, 4000)
    y0 = torch.cat([phase.cos(), k * phase.sin()], 1)
    return Model(sde, y0, [0, 150], {"dt": 0.1}, value, 150 * rough**2 / (8 * k**2))


# Probabilities.


@model
def cloud_activation():
    # µm², s. Turbulence lifts a haze droplet's squared radius over Köhler's peak.
    def drift(x):
        return 100 * (1.6e-3 - 1.2e-3 / x**0.5 + 7.5e-5 / x**1.5)

    x = cells(0.01, 1, 2000)
    alive = backward(absorbing(x, drift(x), 0.05)[0], 1 + 0 * x, 200)
    sde = additive(lambda t, x: drift(x), 0.05, bounds=Bounds(0))
    options = {"dt": 2, "event": lambda t, x: 1 - x[:, 0]}
    truth = 1 - float(np.interp(0.11, x, alive))
    return Model(sde, rows(20_000, 0.11), [0, 200], options, stopped, truth)


@model
def detention_pond():
    # m, s, in SciPy. A rating table turns steep at the spillway: the chance of a spill.
    rating = interpolate.interp1d(
        [0, 1, 2, 2.05, 2.1, 2.2, 2.5, 3],
        [0, 0.3, 0.42, 0.8, 1.5, 3.4, 12, 30],
        fill_value="extrapolate",
    )

    def drift(level):
        return (0.46 - rating(level)) / 2000

    x = cells(0.8, 2.3, 1500)
    truth = float(np.interp(1.8, x, backward(generator(x, drift(x), 2e-3), x > 2, 43_200)))
    sde = additive(lambda t, level: torch.from_numpy(drift(level.detach().numpy())), 2e-3)
    return Model(sde, rows(24_000, 1.8), [0, 43_200], {"dt": 900}, last(lambda x: x > 2), truth)


@model
def relative_poverty():  # Euros, years. Each path is a household of Bouchaud and Mézard's economy.
    sde = SDE(lambda t, w: 0.02 * w + 0.4 * (w.mean(0) - w), lambda t, w: 0.5 * w)
    truth = float(special.gammaincc(4.2, 3.2 / 0.5))  # An inverse gamma law.
    value = last(lambda w: w < 0.5 * w.mean())
    return Model(sde, rows(50_000, 8e4), [0, 30], {"dt": 1}, value, truth)


@model
def barkhausen_noise():
    # m/s, ms. A domain wall moves in avalanches: the share of time that it rests.
    sde = SDE(lambda t, v: (0.4 - v) / 2, lambda t, v: v.sqrt(), bounds=Bounds(0))
    y0 = torch.from_numpy(special.gammaincinv(0.4, line(0, 1, 2000).numpy()))

    def value(sol):
        return (sol.ys[1:, :, 0] < 0.01).double().mean(0)

    return Model(sde, y0, grid(40, 81), {"dt": 0.5}, value, float(special.gammainc(0.4, 0.01)))


# Exit times.


@model
def false_alarm():
    # Shifts. Shiryaev and Roberts's control chart runs for as long as its limit is high.
    sde = SDE(lambda t, r: 1 + 0 * r, lambda t, r: r, bounds=Bounds(0))
    options = {"dt": 1, "event": lambda t, r: 50 - r[:, 0]}
    return Model(sde, rows(6000, 0), [0, 500], options, lambda s: s.t_event.nan_to_num(500), 50)


@model
def combustor_onset():  # Pa, s. A mode at 120 Hz turns unstable on a ramp, and trips at 500 Pa.
    w, span = 2 * PI * 120, 0.8

    def f(t, y):
        return (100 * t - 20) * y + w * columns(y[:, 1], -y[:, 0])

    r = cells(0, 500, 1000)  # The amplitude is a diffusion of its own.
    still, ramp = absorbing(r, 100**2 / (2 * r) - 20 * r, 100)[0], absorbing(r, 100 * r, 0)[0]

    def at(s, u):
        return still + (span - s) * ramp

    time = ode(
        lambda s, u: at(s, u) @ u + 1, [0, span], 0 * r, method="BDF", jac=at, rtol=1e-6, atol=1e-9
    )
    options = {"dt": 1e-3, "event": lambda t, y: 500 - y.norm(dim=1)}

    def value(sol):
        return sol.t_event.nan_to_num(span)

    return Model(additive(f, 100), rows(1000, 0, 0), [0, span], options, value, float(time[0]))


# Means, with trouble early, late or in one episode.


@model
def smoke_puff():  # m, s. Richardson's pairs start a centimetre apart: their mean squared distance.
    k, start, span = 0.05, 0.01 ** (2 / 3), 300
    sde = SDE(
        lambda t, r: 10 / 3 * k * r ** (1 / 3),
        lambda t, r: (2 * k) ** 0.5 * r ** (2 / 3),
        bounds=Bounds(0),
    )
    chain = np.diag([2, 44 / 9, 26 / 3], -1) * k  # The moments of r to the power 2/3.
    truth = float((linalg.expm(chain * span) @ start ** np.arange(4))[3])
    return Model(sde, rows(20_000, 0.01), [0, span], {"dt": 10}, last(torch.square), truth)


@model
def relic_abundance():  # Time is mass over temperature. Dark matter leaves equilibrium early on.
    def drift(x, y):
        return -1e7 / x**2 * (y**2 - (0.145 * x**1.5 * math.e**-x) ** 2)

    start = 0.145 * 10**1.5 * math.exp(-10)
    truth = float(ode(drift, [10, 1000], [start], atol=1e-18)[0])  # The noise adds under 0.05%.
    sde = SDE(drift, lambda x, y: 0.05 * y / x**0.5)
    return Model(sde, rows(500, start), [10, 1000], {"dt": 1}, last(), truth)


@model
def meteoroid_entry():  # m, s. A stone coasts, and then meets the air: its speed after 10 s.
    def drag(height, speed):
        return 1.2 * math.e ** (-height / 7200) * speed**2 / (2 * 150)

    def f(t, y):
        return columns(-0.7 * y[:, 1], -drag(y[:, 0], y[:, 1]))

    sde = SDE(f, lambda t, y: columns(0 * y[:, 0], 0.02 * drag(y[:, 0], y[:, 1])))
    truth = float(ode(lambda t, y: [-0.7 * y[1], -drag(*y)], [0, 10], [1.4e5, 2e4])[1])
    return Model(sde, rows(500, 1.4e5, 2e4), [0, 10], {"dt": 0.5}, last(coordinate=1), truth)


@model
def freezing_soil():  # °C, d, in NumPy. Latent heat is a narrow peak of the heat capacity.
    def capacity(c):
        return 1 + 20 / (0.5 * PI**0.5) * np.exp(-((c / 0.5) ** 2))

    def f(t, c):
        c = c.detach().numpy()
        return torch.from_numpy((-10 - c) / (10 * capacity(c)))

    def g(t, c):
        return torch.from_numpy(0.5 / capacity(c.detach().numpy()))

    table = np.linspace(-30, 30, 60_001)
    heat = cells(-30, 25, 2000)  # The enthalpy has additive noise.
    c = np.interp(heat, table + 10 * special.erf(table / 0.5), table)
    truth = float(np.interp(15, heat, backward(generator(heat, (-10 - c) / 10, 0.5), c, 30)))
    sde = SDE(f, g, sde_type="stratonovich")
    return Model(sde, rows(3000, 5), grid(30, 31), {"dt": 1}, last(), truth)


@model
def galactic_disc():
    # pc, Myr. Each path is a star in the gravity of all: Spitzer's isothermal sheet.
    pull, speed, friction, count = 1.41, 10, 0.004, 8000

    def f(t, y):
        below = (y[:, 0].argsort().argsort().to(y.dtype) + 0.5) / len(y)
        return columns(y[:, 1], pull * (1 - 2 * below) - friction * y[:, 1])

    height = 2 * speed**2 / pull
    y0 = torch.cat([height * line(-1, 1, count).atanh(), speed * normals(count, 3)], 1)
    sde, value = additive(f, 0, speed * (2 * friction) ** 0.5), last(lambda z: (z - z.mean()).abs())
    return Model(sde, y0, [0, 1000], {"dt": 10}, value, height * math.log(2))
