"""What keeps the engine safe on a GPU that it has never met."""

import gc
import re
import threading

import pytest
import torch
from emulator import Emulator, Result, needs_compiler
from gpu_cases import CASES, F64, H, assert_agree, cubic, fixed, network
from machines import CPU, emulated

import amil_torch as amil
from amil_torch.compiler.gpu import assembly, driver, ptx
from amil_torch.compiler.gpu.kernel import KernelMismatch
from amil_torch.engines.fused import gpu as engine
from amil_torch.errors import NotFusable

# The steps are long, to be few.
pytestmark = [needs_compiler, pytest.mark.filterwarnings("ignore::amil_torch.AmilWarning")]
EULER = amil.FixedStep("euler", H)
Y0 = torch.full((20, 1), 0.5, dtype=F64)


def solve(a=1.0, end=1, solver=EULER, **options):
    return amil.solve(cubic(a), Y0, [0, end], solver, seed=0, engine="fused", **options)


def test_only_an_explicit_request_reaches_the_driver():
    sde, solver = cubic(1.0), amil.FixedStep("euler", 2**-8)
    with emulated(gpu := Emulator()):
        sol = amil.solve(sde, Y0, [0, 0.25], solver, check=True)
        assert sol.engine == "eager" and sol.error is not None
        assert amil.prepare(sde, Y0, [0, 0.1], solver)().engine == "eager"
        amil.estimate(sde, Y0[0], [0, 0.1], lambda ys: ys[-1], 64, solver=solver, check=True)
        amil.study(sde, Y0[0], 0.25, ["euler"], [2**-3, 2**-4], paths=8, reference="milstein")
        text = " ".join(amil.explain(sde, Y0, [0, 1], solver).split())
    assert 'NVIDIA GPUs has not run on hardware yet, so only engine="fused" takes it' in text
    assert not gpu.calls


def test_explain_names_the_gpu_and_launches_nothing():
    with emulated(gpu := Emulator()):
        assert "for the GPU" in amil.explain(cubic(1.0), Y0, [0, 1], EULER, engine="fused")
    assert not gpu.launches


@pytest.mark.parametrize(
    ("machine", "reason"),
    [({"version": 10020}, "supports CUDA 10.2"), ({"capability": (6, 1)}, "capability 6.1")],
)
def test_what_is_too_old_is_refused(machine, reason):
    with emulated(Emulator(**machine)), pytest.raises(NotFusable, match=reason):
        solve()


def test_rocm_is_refused(monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "6.2")
    with emulated(gpu := Emulator()), pytest.raises(NotFusable, match="ROCm"):
        solve()
    assert not gpu.calls


def test_a_large_stack_is_refused_before_the_driver_reserves_it():
    weights = torch.full((2, 16, 128), 0.01, dtype=F64, requires_grad=True)

    def gradient(engine):
        sol = amil.solve(network(weights), Y0.expand(-1, 16), [0, H], EULER, seed=0, engine=engine)
        return torch.autograd.grad(sol.ys.sum(), weights)

    with emulated(gpu := Emulator()):
        found = gradient("fused")
        assert len(gpu.modules) == 1  # Only the backward kernel's stack is too large.
    torch.testing.assert_close(found, gradient("eager"))


@pytest.mark.parametrize(
    "call", ["cuInit", "cuDevicePrimaryCtxRetain", "cuModuleLoadDataEx", "cuStreamSynchronize"]
)
def test_a_driver_s_error_names_the_call_and_leaves_no_context(call):
    gpu = Emulator()
    gpu.failures[call] = Result.OUT_OF_MEMORY
    with emulated(gpu), pytest.raises(driver.DriverError, match=f"{call} .*_OUT_OF_MEMORY"):
        solve()
    assert not gpu._thread.contexts


@pytest.mark.parametrize("victim", ["forward", "backward"])
def test_a_wrong_kernel_is_caught_every_time(monkeypatch, victim, no_stored_kernels):
    def spoiled(source, compile_=ptx._compile):
        text = compile_(source)
        kernels.append("backward" if kernels else "forward")
        return text.replace("sqrt.rn.f64", "abs.f64") if kernels[-1] == victim else text

    kernels, a = [], torch.tensor(1.0, dtype=F64, requires_grad=True)
    monkeypatch.setattr(ptx, "_compile", spoiled)
    with emulated():
        for _ in range(2):
            with pytest.raises(KernelMismatch, match="Please report it"):
                solve(a).ys[-1, -1].sum().backward()
    assert a.grad is None


def test_a_kernel_is_tried_once_and_serves_any_thread_until_it_is_dropped():
    with emulated(gpu := Emulator()):
        results = [solve().ys]
        assert len(gpu.launches) == 2
        thread = threading.Thread(target=lambda: results.append(solve().ys))
        thread.start()
        thread.join()
    assert len(gpu.launches) == 3 and torch.equal(*results)
    assert all(launch.stream for launch in gpu.launches)
    gc.collect()
    assert not gpu.modules


@pytest.mark.parametrize(
    "name",
    [
        "a parameter for each path",
        *(pytest.param(x, marks=pytest.mark.slow) for x in ("table", "network", "default")),
    ],
)
def test_short_launches_of_few_threads_change_nothing(monkeypatch, name):
    monkeypatch.setattr(engine, "_LAUNCH_INSTRUCTIONS", 1)
    monkeypatch.setattr(engine, "_FEWEST_THREADS", 50)
    monkeypatch.setattr("gpu_cases.TS", [0, 0.1, 1.7])
    expected = CASES[name](CPU)
    with emulated(gpu := Emulator()):
        assert_agree(CASES[name](CPU), expected)
    assert len(gpu.launches) > 50


def test_a_long_solve_can_be_interrupted_between_launches(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("amil_torch.stepping.dynamics.Dynamics.share_done", interrupt)
    with emulated(gpu := Emulator()), pytest.raises(KeyboardInterrupt):
        solve(end=10**6, progress=True)
    assert len(gpu.launches) == 2


def test_an_endless_loop_ends_with_an_error(monkeypatch):
    class Endless(amil.Scheme):
        def forward(self, sde, t, y, inc):
            return amil.while_loop(lambda x: x > 0, lambda x: (x.sqrt(),), (y,))[0]

    monkeypatch.setattr(assembly, "MOST_TURNS", 1000)
    with emulated(), pytest.raises(amil.SolveError, match="had not ended"):
        solve(solver=amil.FixedStep(Endless(), H))


@pytest.mark.slow
def test_failures_are_those_of_the_cpu():
    table = torch.ones(4, dtype=F64)
    beyond = amil.SDE(lambda t, y: table[(100 * y).long()], lambda t, y: y)
    expected = solve(-50.0, on_failure="mask")
    with emulated():
        found = solve(-50.0, on_failure="mask")
        with pytest.raises(amil.SolveError):
            solve(-50.0)
        with pytest.raises(IndexError, match="out of range"):
            amil.solve(beyond, Y0 / 50, [0, 1], EULER, engine="fused")
    assert expected.status.all()
    assert_agree([found.ys, found.status], [expected.ys, expected.status])


def test_the_ptx_is_printed_on_request(monkeypatch, capsys):
    monkeypatch.setenv("AMIL_TORCH_PRINT_KERNELS", "1")
    with emulated(gpu := Emulator()):
        fixed("euler")(CPU)
        loaded = [module.ptx for module in gpu.modules.values()]
    printed = re.findall(r"^; PTX\n(.*?)\n; end of PTX$", capsys.readouterr().err, re.M | re.S)
    assert printed == loaded and len(loaded) == 1


def test_a_mismatch_in_the_kernel_of_the_error_check_is_not_hidden(monkeypatch):
    def mismatched(*_):
        raise KernelMismatch("Please report it")

    monkeypatch.setattr("amil_torch.measuring.pairs._run", mismatched)
    with pytest.raises(KernelMismatch):
        solve(check=True)
