"""Euler's method for the headline cubic alone, as people who need speed write it by hand.

Each function takes the states (paths,) as an array, and returns a function that gives those at the
end. Neither has output times, a check for failure, or noise that is independent of the batch.
"""

import functools
import math
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numba
import numpy as np
import torch

jax.config.update("jax_enable_x64", True)
NUMBA_BLOCK = 256  # Paths that go through all steps together, in the cache.
JAX_DRAW = 2**16  # Normal numbers in one call. A small batch draws for many steps at once.

compiled = numba.njit(nogil=True, fastmath=True, error_model="numpy")


def _ziggurat_edges():
    """The half widths of the 256 layers of Marsaglia and Tsang (2000), from the bottom up."""
    tail, area = 3.6541528853610088, 0.00492867323399
    edges = [area / np.exp(-(tail**2) / 2), tail]
    while len(edges) < 256:
        edges.append(np.sqrt(-2 * np.log(area / edges[-1] + np.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0])


EDGES = _ziggurat_edges()


@compiled
def _beyond_the_core(z, layer, generator):
    while layer == 0:
        excess = generator.standard_exponential() / EDGES[1]
        if 2 * generator.standard_exponential() > excess**2:
            return np.copysign(EDGES[1] + excess, z)
    low, high = np.exp(-(EDGES[layer] ** 2) / 2), np.exp(-(EDGES[layer + 1] ** 2) / 2)
    return z if generator.uniform(low, high) < np.exp(-z * z / 2) else generator.standard_normal()


@compiled
def _fill_with_normals(normals, generator):
    """An inlined ziggurat on SplitMix64. NumPy's calls a function for each number."""
    word = np.uint64
    counter = word(generator.random() * 2.0**53) << word(11)
    for i in range(len(normals)):
        counter += word(0x9E3779B97F4A7C15)
        bits = (counter ^ counter >> word(30)) * word(0xBF58476D1CE4E5B9)
        bits = (bits ^ bits >> word(27)) * word(0x94D049BB133111EB)
        layer = (bits ^ bits >> word(31)) & word(255)
        z = np.int64(bits) * 2.0**-63 * EDGES[layer]
        if abs(z) >= EDGES[layer + word(1)]:
            z = _beyond_the_core(z, np.int64(layer), generator)
        normals[i] = z


@compiled
def _numba_paths(y, generator, h, steps):
    real = y.dtype.type  # A plain number would turn float32 into float64.
    dt, scale, one, three = real(h), real(0.2 * h**0.5), real(1), real(3)
    for first in range(0, len(y), NUMBA_BLOCK):
        block = y[first : first + NUMBA_BLOCK]
        normals = np.empty_like(block)
        for _ in range(steps):
            _fill_with_normals(normals, generator)
            for i in range(len(block)):  # Without the ziggurat's branch, this loop is vectorised.
                x = block[i]
                block[i] = x + dt * x * (one - three * x * x) + scale * (one - x * x) * normals[i]


def in_numba(y0, h, steps):
    """On as many threads as torch has."""
    threads = min(torch.get_num_threads(), len(y0))
    generators = [np.random.Generator(np.random.SFC64(seed)) for seed in range(threads)]
    advance = functools.partial(_numba_paths, h=h, steps=steps)
    spread = ThreadPoolExecutor(threads).map if threads > 1 else map

    def run():
        y = y0.copy()
        list(spread(advance, np.array_split(y, threads), generators))
        return y

    return run


def in_jax(y0, h, steps):
    """The normals are float32, which takes half the time. Ours come from 32 bits too.

    Blocks of paths, unrolling and the generator "rbg" are all slower on a CPU.
    """
    at_once = math.gcd(steps, max(1, JAX_DRAW // len(y0)))

    def step(y, z):
        return y + h * (y - 3 * y**3) + 0.2 * h**0.5 * (1 - y**2) * z.astype(y.dtype), None

    def some_steps(y, key):
        return jax.lax.scan(step, y, jax.random.normal(key, (at_once, len(y)), jnp.float32))

    @jax.jit
    def all_steps(y, key):
        return jax.lax.scan(some_steps, y, jax.random.split(key, steps // at_once))[0]

    start, key = jnp.asarray(y0), jax.random.key(0)
    return lambda: np.asarray(all_steps(start, key))
