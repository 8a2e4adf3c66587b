"""Every elementary function on a GPU, which has no C library, against torch or Python's math."""

import itertools
import math

import pytest
import torch
from machines import on_each_machine

from amil_torch.compiler.cpu.cache import cached
from amil_torch.compiler.gpu.assembly import ThreadAssembly
from amil_torch.compiler.gpu.builder import written_twice
from amil_torch.compiler.gpu.kernel import Kernel
from amil_torch.compiler.ir import graph
from amil_torch.compiler.ir.opcodes import FUNCTIONS, Opcode

BINARY = {Opcode.ATAN2, Opcode.HYPOT, Opcode.FMOD}
WITHOUT_LIBM = [
    Opcode.SIN,
    Opcode.COS,
    Opcode.TAN,
    Opcode.ERF,
    Opcode.ERFC,
    *sorted(BINARY, key=str),
]


def evaluated(functions, a, b, device):
    def write(builder):
        with builder.tasks() as task:
            x, y = (graph.load(name, task, a.dtype) for name in "ab")
            results = [graph.apply(op, x, *[y] * (op in BINARY)) for op in functions]
            builder.store("out", task * len(functions), results)

    def build(host):
        threads, twin = written_twice(write)
        return Kernel(threads.compile(), twin.compile(host), device)

    kernel, out = cached(object(), build), a.new_empty((len(a), len(functions)), device=device)
    with kernel.trial():
        kernel.run({"a": a.to(device), "b": b.to(device), "out": out}, len(a))
    return out.cpu().T


def operands(dtype):
    """Pairs of special values, of ordinary ones, and of any size."""
    limits = torch.finfo(dtype)
    sizes = [0, limits.tiny / 8, limits.tiny, 0.5, 1, 3, 1e22, limits.max, math.inf, math.nan]
    special = torch.tensor(
        [*itertools.product([s * x for x in sizes for s in (1, -1)], repeat=2)], dtype=dtype
    )
    uniform = 2 * torch.rand(3, 1500, 2, dtype=torch.float64) - 1
    any_size = uniform[0].sign() * limits.max ** uniform[1]
    ordinary = torch.cat([2 * uniform[2], 28 * uniform[0]])
    return torch.cat([special, any_size.to(dtype), ordinary.to(dtype)]).T.contiguous()


def exactly(op, a, b):
    """torch's vectorised fmod overflows in the quotient, so Python's serves where it is defined."""
    a, b = a.double(), b.double()
    expected = getattr(torch, str(op))(a, *[b] * (op in BINARY))
    if op == Opcode.FMOD:
        defined = a.isfinite() & (b != 0)
        expected[defined] = a.new_tensor(
            [*map(math.fmod, a[defined].tolist(), b[defined].tolist())]
        )
    return expected


@on_each_machine
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_functions_of_the_c_library_are_within_a_few_ulp(machine, dtype):
    (a, b), limits = operands(dtype), torch.finfo(dtype)
    with machine() as device:
        results = evaluated(WITHOUT_LIBM, a, b, device)
    for op, found in zip(WITHOUT_LIBM, results, strict=True):
        expected, ulps = exactly(op, a, b).to(dtype), 0 if op == Opcode.FMOD else 6
        room = {"rtol": ulps * limits.eps, "atol": ulps * limits.eps * limits.tiny}
        torch.testing.assert_close(
            found, expected, **room, equal_nan=True, msg=f"{op}: {{}}".format
        )
        assert torch.equal(found[expected == 0].signbit(), expected[expected == 0].signbit()), op


@on_each_machine
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_function_of_the_graph_compiles(machine, dtype):
    a, b = 2 * torch.rand(2, 50, dtype=dtype)
    with machine() as device:
        results = evaluated(FUNCTIONS, a, b, device)
    expected = torch.stack([exactly(op, a, b) for op in FUNCTIONS]).to(dtype)
    torch.testing.assert_close(results, expected, equal_nan=True)


@pytest.mark.parametrize("name", ["llvm.sin.f64", "cbrt"])
def test_a_function_that_would_abort_llvm_is_refused_before(name):
    with pytest.raises(graph.Unsupported, match=f"a GPU has no function {name}"):
        ThreadAssembly().call("double", name, ("double", "1.0"))
