"""No kernel ends or hangs its process. Cases that could do so run in a process of their own."""

import os
import platform
import re
import subprocess
import sys
import textwrap
import threading

import llvmlite.binding as llvm
import pytest
import torch
from helpers import assert_close, gbm, states

import amil_torch as amil
from amil_torch.compiler.cpu import cache, jit
from amil_torch.compiler.cpu.assembly import SimdAssembly
from amil_torch.compiler.cpu.builder import KernelBuilder
from amil_torch.compiler.ir import graph
from amil_torch.compiler.ir.graph import I64
from amil_torch.compiler.ir.opcodes import FUNCTIONS
from amil_torch.compiler.llvm import threads
from amil_torch.errors import NotFusable
from amil_torch.rows import Unsupported, map_rows, solve_linear

PRELUDE = """
import os, threading, torch, amil_torch as amil
from amil_torch.rows import map_rows, solve_linear

def decay(rate):
    sde = amil.SDE(lambda t, y: -rate * y, lambda t, y: torch.zeros_like(y))
    solver = amil.FixedStep("euler", 0.25)
    return amil.solve(sde, torch.ones(2, 1), [0, 0.5], solver, engine="fused").ys[-1, 0].item()
"""


def printed_by(code):
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(code)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


def test_no_size_overflows_a_small_stack():
    code = """
        from amil_torch.compiler.ir import graph

        def large():
            right = torch.ones(2, 400, dtype=torch.float64)
            (x,) = map_rows(lambda right: solve_linear(lambda v: v + v, right), [right])
            print(x.mean().item())  # Its matrix takes 10 to 20 MB.

            def chain(x):
                for _ in range(1500):
                    x = 1 - x.abs()
                return x

            print(map_rows(chain, [torch.full((2, 1), 0.25)])[0][0].item(), decay(1))

        threading.stack_size(512 * 1024)
        threading.Thread(target=large).start()
        """
    assert printed_by(code) == ["0.5", "0.25", "0.5625"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forks_and_threads_that_outlive_the_main_one():
    code = """
        import signal, time
        from amil_torch.compiler.llvm import passes

        optimise, compiling = passes._optimise, threading.Event()

        def slowly(*args):
            compiling.set()
            time.sleep(0.3)
            optimise(*args)

        torch.set_num_threads(1)
        decay(2)  # This leaves idle threads, which the child does not inherit.
        passes._optimise = slowly
        threading.Thread(target=map_rows, args=(torch.sin, [torch.ones(2, 1)])).start()
        compiling.wait()
        passes._optimise = optimise
        if not os.fork():
            signal.alarm(120)
            print(map_rows(torch.neg, [torch.ones(2, 1)])[0][0].item(), decay(2), flush=True)
            os._exit(0)
        print(os.wait()[1])

        def late():
            threading.main_thread().join()
            print(decay(1))

        threading.Thread(target=late).start()
        """
    assert printed_by(code) == ["-1.0", "0.25", "0", "0.5625"]


@pytest.mark.parametrize("cpu", ["haswel", "i386"])
def test_a_cpu_that_llvm_cannot_serve_is_an_error(cpu, monkeypatch):
    monkeypatch.setenv("AMIL_TORCH_CPU", cpu)
    with pytest.raises(ValueError, match=f"AMIL_TORCH_CPU is '{cpu}'"):
        amil.solve(gbm(), states(2, 1), [0, 1], engine="fused")


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 targets")
def test_a_named_cpu_uses_no_instruction_that_this_one_lacks(monkeypatch):
    monkeypatch.setenv("AMIL_TORCH_CPU", "bdver1")  # No later CPU has its FMA4 instructions.
    x = torch.randn(9, 1, dtype=torch.float64)
    assert_close(map_rows(torch.exp, [x])[0], x.exp())


def test_a_missing_symbol_falls_back_to_torch(monkeypatch, no_stored_kernels):
    arguments = gbm(), states(3, 1), [0, 1], amil.FixedStep("euler", 0.25)
    expected = amil.solve(*arguments, seed=0, engine="eager").ys
    compile_ = jit._compile

    def with_a_missing_symbol(source, target):
        head, tail = source.rsplit("ret void", 1)
        return compile_(
            f"declare void @absent()\n{head} call void @absent() ret void{tail}", target
        )

    monkeypatch.setattr(jit, "_compile", with_a_missing_symbol)
    monkeypatch.setattr(cache, "_cache", type(cache._cache)())
    with pytest.raises(NotFusable, match="could not be loaded"):
        amil.solve(*arguments, engine="fused")
    assert_close(amil.solve(*arguments, seed=0).ys, expected)


def test_a_process_that_can_start_no_thread_cannot_compile(monkeypatch):
    def refuse(*args):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "start", refuse)
    with pytest.raises(Unsupported, match="could not start its thread"):
        map_rows(lambda x: x - 43, [torch.ones(2, 1)])


def test_a_stack_that_the_system_refuses_is_found_before_the_kernel_runs(monkeypatch):
    """As Python does on Windows from 256 MiB on, with a lower limit for a smaller model."""
    stack_size = threading.stack_size

    def limited(size=0):
        if size > 16 * 2**20:
            raise ValueError(f"size not valid: {size} bytes")
        return stack_size(size)

    monkeypatch.setattr(threading, "stack_size", limited)
    with pytest.raises(Unsupported, match="which this system refuses"):
        map_rows(lambda right: solve_linear(lambda v: v + v, right), [torch.ones(2, 700).double()])


# What the universal C runtime of 64-bit Windows exports, of the names that kernels may need.
IN_BOTH_WIDTHS = {"sin", "cos", "tan", "atan2", "erf", "erfc", "lgamma", "fmod"}
IN_BOTH_WIDTHS |= {"floor", "ceil", "trunc", "rint", "fma"}
WINDOWS_SYMBOLS = {"hypot", "memcpy", "memset", "__chkstk"}
WINDOWS_SYMBOLS |= {name + suffix for name in IN_BOTH_WIDTHS for suffix in ("", "f")}


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="names x86 targets")
def test_kernels_call_only_what_windows_has(monkeypatch, no_stored_kernels):
    def everything(x):
        two = {"atan2", "hypot", "fmod"}
        calls = [(getattr(torch, str(op)), 1 + (str(op) in two)) for op in FUNCTIONS]
        calls += [(torch.lgamma, 1), (torch.round, 1), (torch.pow, 2)]
        return tuple(f(*y.unbind(1)[:n]) for y in (x, x.double()) for f, n in calls)

    sources, compile_ = [], jit._compile
    monkeypatch.setattr(jit, "_compile", lambda *args: sources.append(args[0]) or compile_(*args))
    map_rows(everything, [torch.ones(2, 2)])
    windows = llvm.Target.from_triple("x86_64-pc-windows-msvc")
    machine = windows.create_target_machine(cpu="x86-64", opt=0)  # The oldest CPU calls the most.
    code = machine.emit_assembly(llvm.parse_assembly(sources[0]))
    called = set(re.findall(r"(?:callq\s+|movabsq\s+\$)([a-z_][\w.@]*)", code))
    assert "hypot" in called
    assert {name for name in called if f"\n{name}:" not in code} <= WINDOWS_SYMBOLS


@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="reads Linux's accounts")
def test_compiling_does_not_leak(no_stored_kernels):
    code = """
        from amil_torch.compiler.cpu.jit import compiled
        from amil_torch.compiler.cpu.target import host_target

        def resident_after(count):
            for _ in range(count):
                compiled("define void @kernel(ptr %frame) { ret void }", host_target())
            return int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE")

        before = resident_after(20)
        print((resident_after(100) - before) // 100)
        """
    assert int(printed_by(code)[0]) < 10_000


@pytest.mark.parametrize("loop", ["tasks", "repeat", "while_any", "graph"])
def test_an_interrupt_leaves_every_kind_of_loop(loop):
    turns, done = 2**32, torch.zeros(1, dtype=I64)

    def build(target):
        builder = KernelBuilder(SimdAssembly(2, torch.bool))
        count, limit = builder.variable(graph.const(0, I64)), builder.integer("turns")
        if loop == "graph":
            k = graph.variable(I64)
            builder.assign([count], graph.loop([count], [k], k < limit, [k + 1]))
        else:
            limits = {"tasks": [], "repeat": [limit], "while_any": [count < limit]}[loop]
            with getattr(builder, loop)(*limits):
                builder.assign([count], [count + 1])
        builder.store("done", count.like(0), [count])
        return builder.compile(target)

    def interrupt():
        raise KeyboardInterrupt

    kernel, tasks = cache.cached(("counting", loop), build), turns if loop == "tasks" else 1
    with pytest.raises(KeyboardInterrupt):
        kernel.run({"turns": turns, "done": done}, tasks, while_waiting=interrupt)
    assert done.item() < turns
