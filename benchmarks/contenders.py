"""Each contender is a function without arguments that solves once, and returns its path-steps.

The peers run at a fixed step, with their fastest noise and without gradients. They may stop after
`steps` steps, since their cost per step does not change along the way.
"""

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


def ours(case, y0, engine="auto", h=None):
    sde, solver = case.sde(), case.solver(h)
    return lambda: int(amil.solve(sde, y0, [0, 1], solver, engine=engine).n_steps.sum())


def with_torchsde(case, y0, method, steps, h=None, tuned=True):
    sde, h = case.sde(), h or case.h

    @torch.no_grad()
    def run():
        bm = interval(y0, case.m, h, steps, method) if tuned else None
        torchsde.sdeint(sde, y0, [0, h * steps], bm, method, h)
        return len(y0) * steps

    return run


def diffrax_end(case, solver, y0, path, h, steps, adjoint=None):
    def diffusion(t, y, args):
        g = case.g(jnp, y)
        if case.noise_type != "diagonal":
            return g
        return (
            jnp.diag(g)
            if y.ndim == 1 and isinstance(solver, diffrax.ItoMilstein)
            else lineax.DiagonalLinearOperator(g)
        )

    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, y, args: case.f(jnp, y)), diffrax.ControlTerm(diffusion, path)
    )
    options = {"adjoint": adjoint or diffrax.ForwardMode(), "max_steps": steps, "throw": False}
    return diffrax.diffeqsolve(terms, solver, 0.0, h * steps, h, y0, **options).ys[-1]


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
