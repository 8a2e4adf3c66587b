"""Forward plus backward: the cubic with two parameters, and the adjoint's memory."""

import diffrax
import jax
import jax.numpy as jnp
import torch
import torchsde
from cases import HEADLINE, cubic_with
from contenders import diffrax_end
from timing import in_new_process, interval, print_header, print_row, race

import amil_torch as amil

PATHS, STEPS = 16_384, 1024


class Fresh(diffrax.AbstractBrownianPath):
    """As cheap as UnsafeBrownianPath, for which diffrax refuses reverse mode."""

    key: jax.Array
    t0, t1, levy_area = 0.0, 1.0, diffrax.BrownianIncrement

    def evaluate(self, t0, t1=None, left=True, **options):
        step = jnp.round(t0 * STEPS).astype(jnp.uint32)
        return jax.random.normal(jax.random.fold_in(self.key, step), (1,)) / STEPS**0.5


def by_diffrax(differentiate, adjoint):
    def loss(parameters):
        def one(key):
            path = Fresh(key)
            solver, y0 = diffrax.ItoMilstein(), jnp.array([2.0])
            return diffrax_end(cubic_with(*parameters), solver, y0, path, 1 / STEPS, STEPS, adjoint)

        return jnp.mean(jax.vmap(one)(jax.random.split(jax.random.key(0), PATHS)) ** 2)

    compiled = jax.jit(differentiate(loss))
    return lambda: compiled(jnp.array([3.0, 0.2])).block_until_ready().size / 2


def trained(solve):
    def run():
        solve()[-1].square().mean().backward()
        return 1

    return run


def report(title, cost):
    print_header(title, "seconds", "times the first")
    for name, seconds in cost.items():
        print_row(name, seconds, seconds / next(iter(cost.values())))


def cubic():
    parameters = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (3, 0.2)]
    sde, y0, h = cubic_with(*parameters).sde(), HEADLINE.states(PATHS), 1 / STEPS

    def ours():
        return amil.solve(sde, y0, [0, 1], HEADLINE.solver()).ys

    def theirs(solve, **options):
        return trained(
            lambda: solve(
                sde, y0, [0, 1], interval(y0, 1, h, STEPS, ""), "milstein", dt=h, **options
            )
        )

    contenders = {
        "amil_torch, fused": trained(ours),
        "amil_torch, forward only": lambda: len(torch.no_grad()(ours)()) / 2,
        "torchsde, backpropagation": theirs(torchsde.sdeint),
        "torchsde, adjoint": theirs(torchsde.sdeint_adjoint, adjoint_params=parameters),
        "torchsde, backpropagation, default bm": trained(
            lambda: torchsde.sdeint(sde, y0, [0, 1], method="milstein", dt=h)
        ),
        "diffrax, reverse mode": by_diffrax(jax.grad, diffrax.RecursiveCheckpointAdjoint(STEPS)),
        "diffrax, forward mode": by_diffrax(jax.jacfwd, None),
    }
    report("cubic", race(contenders))


def memory():
    code = """
sde, y0 = Neural(), torch.randn(256, 32)
def run(steps):
    amil.solve(sde, y0, [0, 1], dt=1 / steps, gradient="{}", engine="eager").ys.sum().backward()
run(1)
before = peak()
run({})
print(peak() - before)
"""
    print_header("peak memory, MB", "200 steps", "2,000 steps", "ratio")
    for gradient in ("adjoint", "backprop"):
        few, many = (in_new_process(code.format(gradient, steps)) for steps in (200, 2000))
        print_row(gradient, few, many, many / few)


if __name__ == "__main__":
    cubic()
    memory()
