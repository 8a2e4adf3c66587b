"""Each contender is a function without arguments that solves once, and returns its path-steps.

The peers run at a fixed step, with their fastest noise and without gradients. They may stop after
`steps` steps, since their cost per step does not change along the way.
"""

import functools
import warnings

import diffrax
import jax
import jax.numpy as jnp
import lineax
import torch
import torchsde
from timing import interval

import amil_torch as amil

jax.config.update("jax_enable_x64", True)
warnings.filterwarnings("ignore", category=amil.AmilWarning)


def ours(case, y0, engine="auto", solver=None):
    sde, solver = case.sde(), solver or case.solver()
    return lambda: int(
        amil.solve(sde, y0, [0, 1], solver, engine=engine, check=False).n_steps.sum()
    )


def with_torchsde(case, y0, method, steps, h=None, tuned=True):
    sde, h = case.sde(), h or case.h

    @torch.no_grad()
    def run():
        bm = interval(y0, case.m, h, steps, method) if tuned else None
        torchsde.sdeint(sde, y0, [0, h * steps], bm, method, h)
        return len(y0) * steps

    return run


def diffrax_end(case, solver, y0, path, h, steps, adjoint=None, end=None):
    def diffusion(t, y, args):
        g = case.g(jnp, y)
        if case.noise_type != "diagonal":
            return g
        return (
            jnp.diag(g)
            if y.ndim == 1 and isinstance(solver, diffrax.ItoMilstein)
            else lineax.DiagonalLinearOperator(g)
        )

    def drift(t, y, args):
        if not isinstance(solver, diffrax.SlowRK):
            return case.f(jnp, y)
        # It solves the Stratonovich form. In the suite, a diagonal g is elementwise.
        g = functools.partial(case.g, jnp)
        if case.noise_type == "diagonal":
            return case.f(jnp, y) - jax.jvp(g, (y,), (g(y),))[1] / 2
        return case.f(jnp, y) - jnp.einsum("ijk,kj->i", jax.jacfwd(g)(y), g(y)) / 2

    terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, path))
    options = {"adjoint": adjoint or diffrax.ForwardMode(), "max_steps": steps, "throw": False}
    return diffrax.diffeqsolve(terms, solver, 0.0, end or h * steps, h, y0, **options).ys[-1]


class _Given(diffrax.AbstractBrownianPath):
    """W and its integral over time, at the boundaries of equal cells of [0, 1]."""

    W: jax.Array
    integral: jax.Array
    t0, t1, levy_area = 0.0, 1.0, diffrax.SpaceTimeLevyArea

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        a, b = (jnp.round(t * (len(self.W) - 1)).astype(int) for t in (t0, t1))
        dW, h = self.W[b] - self.W[a], jnp.asarray(t1 - t0, self.W.dtype)
        H = (self.integral[b] - self.integral[a]) / h - self.W[a] - dW / 2
        return diffrax.SpaceTimeLevyArea(h, dW, H) if use_levy else dW


def diffrax_on_lattice(case, y0, solver, dW):
    """A function from the step to the states at T = 1, for increments (cells, batch, m)."""
    W = torch.cat([0 * dW[:1], dW.cumsum(0)])
    integral = torch.cat([0 * dW[:1], torch.cumulative_trapezoid(W, dx=1 / len(dW), dim=0)])
    arrays = [jnp.asarray(x.numpy()) for x in (y0, W.transpose(0, 1), integral.transpose(0, 1))]

    def one(h, y0, W, integral):
        return diffrax_end(case, solver, y0, _Given(W, integral), h, len(dW), end=1.0)

    compiled = jax.jit(jax.vmap(one, (None, 0, 0, 0)))
    return lambda h: torch.tensor(compiled(h, *arrays).tolist(), dtype=y0.dtype)


def with_diffrax(case, y0, solver, steps, h=None):
    """jit and vmap, with UnsafeBrownianPath. Euler is faster still on one vector of all paths."""
    start, h = jnp.asarray(y0.numpy()), h or case.h
    area = (
        diffrax.SpaceTimeLevyArea
        if isinstance(solver, diffrax.AbstractSRK)
        else diffrax.BrownianIncrement
    )

    def one(case, y0, key, m):
        path = diffrax.UnsafeBrownianPath(jax.ShapeDtypeStruct((m,), y0.dtype), key, area)
        return diffrax_end(case, solver, y0, path, h, steps)

    def whole(start, key):
        if case.noise_type == "additive" and start.shape[1] == 1:
            flat = case._replace(noise_type="diagonal", g=lambda xp, y: case.g(xp, y)[..., 0])
            return one(flat, start[:, 0], key, len(start))
        keys = jax.random.split(key, len(start))
        return jax.vmap(lambda y0, key: one(case, y0, key, case.m))(start, keys)

    compiled = jax.jit(whole)

    def run():
        compiled(start, jax.random.key(0)).block_until_ready()
        return len(y0) * steps

    return run
