"""Complex states, against closed forms and plain torch loops."""

import cmath
import math

import pytest
import torch
from helpers import all_modes, assert_close, assert_mean, both_engines, states

import amil_torch as amil

C128 = torch.complex128
MU, SIGMA = -0.3 + 1j, 0.3 - 0.4j


def start(batch, *y0, dtype=C128):
    return states(batch, *y0, dtype=dtype)


def brownian(batch, m, cells=64):
    """A lattice on [0, 1], and its W(1)."""
    lattice = amil.BrownianLattice(0, 1, (batch, m), cells, seed=3)
    return lattice, lattice.increment(0, 1).dW


def geometric(**options):
    return amil.SDE(lambda t, z: MU * z, lambda t, z: SIGMA * z, **options)


def test_a_measured_oscillator_keeps_its_norm_and_has_its_photon_number():
    a = torch.arange(1, 10, dtype=torch.float64).sqrt().diag(1).to(C128)
    number = a.mH @ a

    def quadrature(psi):
        return 2 * torch.linalg.vecdot(psi, psi @ a.T).real[:, None]

    def f(t, psi):
        x = quadrature(psi)
        return psi @ (-2j * number - number / 2).T + x / 2 * (psi @ a.T) - x**2 / 8 * psi

    def g(t, psi):
        return (psi @ a.T - quadrature(psi) / 2 * psi)[..., None]

    psi0 = torch.eye(10, dtype=C128)[3].repeat(1000, 1)
    sde = amil.SDE(f, g, "scalar")
    psi = amil.solve(sde, psi0, [0, 0.5, 1], dt=1e-3, seed=0, engine="fused").ys
    assert (psi.norm(dim=2) - 1).abs().mean(1).max() < 2e-3
    photons = torch.einsum("tbi,ij,tbj->tb", psi.conj(), number, psi).real
    assert_mean(photons[1], 3 * math.exp(-0.5))
    assert_mean(photons[2], 3 * math.exp(-1))


@both_engines
@pytest.mark.parametrize(("sde_type", "dtype"), [("ito", C128), ("stratonovich", torch.complex64)])
def test_geometric_motion_of_a_shaped_state(engine, sde_type, dtype):
    lattice, w = brownian(8, 2)
    z0 = start(8, 1 + 1j, -2j, dtype=dtype).view(8, 1, 2).conj()
    sde, solver = geometric(sde_type=sde_type), amil.FixedStep("milstein", 1 / 64)
    found = amil.solve(sde, z0, [0, 1], solver, lattice, engine=engine, record_steps=True)
    rate = MU - SIGMA**2 / 2 if sde_type == "ito" else MU
    assert found.ys.dtype == dtype
    assert_close(found.ys[-1], z0 * (rate + SIGMA * w[:, None]).exp(), 0.02)
    assert_close(found.steps.y[0], z0)


@both_engines
def test_a_driven_laser_with_two_noises_matches_a_plain_loop(engine):
    def f(t, z):
        return (1 + 2j - z.abs() ** 2) * z + 0.3j * z.conj().imag + torch.exp(-3j * t)

    def g(t, z):
        return torch.stack([0.2j * z, 0.1 * z.conj() + 0.3], 2)

    lattice, _ = brownian(5, 2, 16)
    z = z0 = start(5, 0.5j, 0)
    for k in range(16):
        dW = lattice.increment(k / 16, (k + 1) / 16).dW
        z = z + f(torch.tensor(k / 16).double(), z) / 16 + (g(0, z) * dW[:, None]).sum(2)
    ts = torch.tensor([[0.0], [1.0]]).expand(2, 5)  # Each path's own, so the tape is replayed.
    solver = amil.FixedStep("euler", 1 / 16)
    found = amil.solve(amil.SDE(f, g, "general"), z0, ts, solver, lattice, engine=engine)
    assert found.clock == "path"
    assert_close(found.ys[-1], z)


@pytest.mark.parametrize("size", [{"paths": 4000, "dt": 0.02}, {"rmse": 0.02}])
@pytest.mark.slow
def test_a_cavity_in_thermal_noise_has_its_moments(size):
    noise = torch.tensor([[1, 1j]], dtype=C128) / 2
    sde = amil.SDE(lambda t, z: MU * z, lambda t, z: noise.expand(len(z), 1, 2), "additive")

    def moments(zs):
        return torch.cat([zs[-1].conj(), zs[-1].abs() ** 2], 1)

    found = amil.estimate(sde, [1j], [0, 1], moments, seed=0, **size)
    energy = math.exp(-0.6) + (1 - math.exp(-0.6)) / 1.2
    assert_close(found.mean, [(1j * cmath.exp(MU)).conjugate(), energy], 0.03)
    assert found.stderr.dtype == torch.float64
    assert 0.005 < found.stderr[0] < 0.02


def test_the_kubo_oscillator_converges_at_order_one():
    sde = amil.SDE(lambda t, z: 1j * z, lambda t, z: 1j * z, sde_type="stratonovich")
    exact = lambda t, w: torch.exp(1j * (t + w.dW))  # noqa: E731
    steps, options = [1 / 4, 1 / 32], {"paths": 100, "h_ref": 1 / 32, "engine": "eager"}
    coarse, fine = amil.study(sde, [1 + 0j], 1, ["milstein"], steps, exact=exact, **options).rows
    assert 6 < coarse.error / fine.error < 12


@both_engines
def test_phase_kicks_until_the_amplitude_has_halved(engine):
    kicks = amil.Jumps(lambda t, z: 2 * z.abs()[:, 0], lambda t, z, marks: (1j - 1) * z)
    sde = amil.SDE(lambda t, z: -z, lambda t, z: torch.zeros_like(z.real), jumps=kicks)
    event = lambda t, z: z.abs()[:, 0] - 0.5  # noqa: E731
    found = amil.solve(sde, start(500, 1), [0, 1], dt=0.02, event=event, seed=0, engine=engine)
    assert_close(found.t_event, math.log(2), 1e-3)
    assert_close(found.ys[-1, :, 0], 0.5 * 1j ** found.n_jumps.double(), 1e-6)
    assert_mean(found.n_jumps.double(), 1)


@all_modes
def test_gradients_are_those_of_a_plain_loop(mode):
    generator = torch.Generator().manual_seed(0)
    shapes = (3, 2), (2, 2), (3, 1), ()
    leaves = [torch.randn(x, dtype=C128, generator=generator).requires_grad_() for x in shapes]
    z0, matrix, own, sigma = leaves

    def f(t, z):
        return z @ matrix.mH + own * z.conj() - z.abs() ** 2 * z

    lattice, _ = brownian(3, 2, 16)
    z = z0
    for k in range(16):
        dW = lattice.increment(k / 16, (k + 1) / 16).dW
        z = z + f(0, z) / 16 + sigma * z * dW + sigma**2 * z * (dW**2 - 1 / 16) / 2
    sde, solver = amil.SDE(f, lambda t, z: sigma * z), amil.FixedStep("milstein", 1 / 16)
    found = amil.solve(sde, z0, [0, 1], solver, lattice, **mode).ys[-1]
    gradients = (torch.autograd.grad((x - 1j).abs().sum(), leaves) for x in (found, z))
    for ours, theirs in zip(*gradients, strict=True):
        assert_close(ours, theirs)


@pytest.mark.parametrize("sdeint", [amil.sdeint, amil.sdeint_adjoint])
def test_sdeint_in_reverse(sdeint):
    z0 = start(2000, 1j).requires_grad_()
    z = sdeint(geometric(), z0, [1, 0], dt=0.05, options={"seed": 0, "engine": "eager"})[-1]
    assert_mean(z.real, (1j * cmath.exp(-MU)).real)
    assert_mean(z.imag, (1j * cmath.exp(-MU)).imag)
    assert_close(torch.autograd.grad(z.real.sum(), z0)[0], (z / z0).conj().detach(), 1e-6)


def test_a_model_that_hides_the_state_from_autograd_keeps_its_order():
    lattice, w = brownian(4, 1, 64)
    for hide in (torch.detach, lambda z: torch.from_numpy(z.detach().numpy())):
        sde = amil.SDE(lambda t, z: 0 * z, lambda t, z, hide=hide: SIGMA * hide(z))
        found = amil.solve(sde, start(4, 1), [0, 1], amil.FixedStep("milstein", 1 / 64), lattice)
        assert_close(found.ys[-1], (SIGMA * w - SIGMA**2 / 2).exp(), 0.003)


def test_a_failure_shows_the_complex_state():
    sde = amil.SDE(lambda t, z: z * (-t).sqrt(), lambda t, z: 0 * z)
    with pytest.raises(amil.SolveError, match=r"was \[1\+2j\]") as caught:
        amil.solve(sde, start(2, 1 + 2j), [0, 1], amil.FixedStep("euler", 0.5))
    assert caught.value.state.tolist() == [1 + 2j]


def test_large_diagonal_noise_warns_of_its_cost_unless_the_scheme_is_cheap():
    z0 = torch.ones(2, 33, dtype=C128)
    with pytest.warns(amil.AmilWarning, match="cost grows"):
        amil.solve(geometric(), z0, [0, 0.1], amil.FixedStep("milstein", 0.1))
    lattice, w = brownian(2, 33, 1)
    found = amil.solve(geometric(), z0, [0, 1], amil.FixedStep("euler", 1), lattice)
    assert_close(found.ys[-1], 1 + MU + SIGMA * w)


def test_an_empty_batch():
    assert amil.solve(geometric(), start(0, 1, 2), [0, 1]).ys.shape == (2, 0, 2)


def test_refusals():
    z0, with_prior = start(2, 1j), geometric()
    with_prior.h = with_prior.f
    with pytest.raises(ValueError, match="no order"):
        amil.solve(geometric(bounds=amil.Bounds(lower=0)), z0, [0, 1])
    with pytest.raises(ValueError, match="logqp=True needs a real state"):
        amil.sdeint(with_prior, z0, [0, 1], logqp=True)
    with pytest.raises(TypeError, match="event must return a real tensor"):
        amil.solve(geometric(), z0, [0, 1], event=lambda t, z: z[:, 0])
    with pytest.raises(TypeError, match="make y0 complex"):
        amil.solve(geometric(), z0.real, [0, 1])
    with pytest.raises(ValueError, match="y0 must be finite"):
        amil.solve(geometric(), start(2, complex(0, math.inf)), [0, 1])
