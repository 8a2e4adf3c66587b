"""The cache on disk saves time, and changes nothing else."""

import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import torch

import amil_torch as amil
from amil_torch.compiler import digest, disk
from amil_torch.compiler.cpu import cache, jit
from amil_torch.compiler.cpu.target import host_target
from amil_torch.engines.fused.cpu import CpuSolve

posix = pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX's owners and modes")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("AMIL_TORCH_CACHE", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


@pytest.fixture
def afresh(monkeypatch):
    """Solves with no kernel in memory. Gives the paths, and the stages that had to run."""
    stages, written, compile_ = [], CpuSolve._written, jit._compile
    monkeypatch.setattr(CpuSolve, "_written", lambda *x: stages.append("write") or written(*x))
    monkeypatch.setattr(jit, "_compile", lambda *x: stages.append("LLVM") or compile_(*x))

    def solve(f=lambda t, y: -y, scheme="euler"):
        monkeypatch.setattr(cache, "_cache", type(cache._cache)())
        stages.clear()
        sde, solver = amil.SDE(f, lambda t, y: 0.3 * y), amil.FixedStep(scheme, 0.25)
        ys = amil.solve(sde, torch.ones(5, 1), [0, 1], solver, seed=0, engine="fused").ys
        return ys.tolist(), list(stages)

    return solve


def test_a_stored_kernel_is_neither_written_nor_compiled_again(afresh):
    ys, stages = afresh()
    assert stages == ["write", "LLVM"]
    assert afresh() == (ys, [])
    other, stages = afresh(lambda t, y: -(y**3))
    assert stages == ["write", "LLVM"] and other != ys


def test_damaged_kernels_are_compiled_again_and_replaced(afresh, folder):
    expected = afresh()
    for entry in folder.iterdir():
        entry.write_bytes(entry.read_bytes()[:-500] + bytes(500))
    assert afresh() == expected
    assert afresh() == (expected[0], [])


def test_a_stored_kernel_is_still_printed(afresh, monkeypatch, capsys):
    afresh()
    monkeypatch.setenv("AMIL_TORCH_PRINT_KERNELS", "1")
    afresh()
    assert "; LLVM" in capsys.readouterr().err


def test_a_users_code_has_no_name_outside_its_process():
    class Own:
        pass

    for foreign in (Own, Own(), (lambda: 0).__code__, Path, torch.ones(1), [].append):
        assert digest.digest((1, (foreign,))) is None


def test_keys_that_python_finds_equal_or_prints_alike_have_different_digests():
    keys = [1, 1.0, True, "1", b"1", (1,), ((1,),), 0.0, -0.0, (1, 2), ("1,2",), frozenset([1, 2])]
    keys += [torch.float32, torch.ops.aten.add.Tensor, torch.ops.aten.add.Scalar, amil.FixedStep]
    assert len({digest.digest(key) for key in keys} - {None}) == len(keys)


DAMAGE = {
    "empty": lambda entry: b"",
    "cut short": lambda entry: entry[:-1],
    "longer": lambda entry: entry + b"\0",
    "one bit": lambda entry: entry[:-1] + bytes([entry[-1] ^ 1]),
    "another format": lambda entry: entry.replace(b"format 1", b"format 2"),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_entry_is_not_loaded(folder, damage):
    disk.store("key", b"code")
    assert disk.load("key") == b"code"
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert disk.load("key") is None


def test_an_entry_under_another_name_is_not_loaded():
    disk.store("one", b"code")
    disk._path("one").rename(disk._path("two"))
    assert disk.load("two") is None


@pytest.mark.parametrize(
    "name",
    [
        "__version__",
        "SOURCE",
        "llvm.llvm_version_info",
        "llvmlite.__version__",
        "torch.__version__",
    ],
)
def test_another_version_has_its_own_entries(monkeypatch, name):
    disk.store("key", b"code")
    monkeypatch.setattr(f"amil_torch.compiler.disk.{name}", "0")
    assert disk.load("key") is None


def test_another_processor_has_its_own_entries(folder):
    for target in (host_target(), host_target()._replace(cpu="generic")):
        jit.compiled("define void @kernel(ptr %frame) { ret void }", target)
    assert len(list(folder.iterdir())) == 2


def test_a_kernel_is_not_stored_under_a_source_that_has_since_changed(afresh, monkeypatch):
    monkeypatch.setattr(digest, "source_digest", lambda: "edited")
    afresh()
    assert afresh()[1] == ["write"]


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_what_others_can_write_to_is_not_used(folder, mode):
    disk.store("key", b"code")
    (entry,) = folder.iterdir()
    folder.chmod(mode)
    disk.store("other", b"code")
    assert disk.load("key") is None and list(folder.iterdir()) == [entry]
    folder.chmod(0o755)
    assert disk.load("key") == b"code"
    entry.chmod(mode)
    assert disk.load("key") is None


@posix
def test_another_users_folder_is_not_used(monkeypatch):
    disk.store("key", b"code")
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert disk.load("key") is None


@pytest.mark.parametrize("call", ["tempfile.mkstemp", "os.replace"])
def test_a_folder_that_takes_no_writes_is_still_read(folder, monkeypatch, call):
    def refuse(*args, **kwargs):
        raise PermissionError

    disk.store("old", b"code")
    monkeypatch.setattr(call, refuse)
    monkeypatch.setattr(os, "utime", refuse)
    disk.store("new", b"code")
    assert (disk.load("old"), disk.load("new")) == (b"code", None)
    assert len(list(folder.iterdir())) == 1


def test_a_file_in_the_folders_place_is_left_alone(folder):
    folder.write_text("notes")
    disk.store("key", b"code")
    assert disk.load("key") is None and folder.read_text() == "notes"


@posix
def test_a_reader_never_sees_half_an_entry():
    content, found = os.urandom(2**18), []
    disk.store("key", content)

    def work():
        for _ in range(10):
            disk.store("key", content)
            found.append(disk.load("key") == content)

    workers = [threading.Thread(target=work) for _ in range(4)]
    for action in (threading.Thread.start, threading.Thread.join):
        for worker in workers:
            action(worker)
    assert found == [True] * 40


def test_the_entries_used_longest_ago_make_room_and_no_other_file(folder, monkeypatch):
    monkeypatch.setattr(disk, "_MOST_BYTES", 3500)
    for key in range(3):
        disk.store(key, bytes(1000))
        os.utime(disk._path(key), (key, key))
    (notes := folder / "notes.kernel").write_bytes(bytes(5000))
    disk.load(0)
    disk.store(3, bytes(1000))
    assert [key for key in range(4) if disk.load(key)] == [0, 2, 3] and notes.exists()


@posix
def test_where_the_folder_is(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for off in ("off", "0"):
        monkeypatch.setenv("AMIL_TORCH_CACHE", off)
        disk.store("key", b"code")
    assert not list(tmp_path.iterdir())
    monkeypatch.delenv("AMIL_TORCH_CACHE")
    disk.store("key", b"code")
    assert (tmp_path / "amil_torch").stat().st_mode & 0o777 == 0o700


PROGRAM = """
import torch, amil_torch as amil
from amil_torch.engines.fused.cpu import CpuSolve
written, write = [], CpuSolve._written
CpuSolve._written = lambda *x: written.append(x) or write(*x)
rate = torch.tensor(1.0, requires_grad=True)
sde = amil.SDE(lambda t, y: rate * y - y**3, lambda t, y: 0.3 * y)
ys = amil.solve(sde, torch.ones(50, 1), [0, 1], seed=0, engine="fused").ys
ys.sum().backward()
print(len(written), ys.sum().item(), rate.grad.item())
"""


@pytest.mark.slow
def test_a_new_process_finds_all_its_kernels_until_the_source_changes(tmp_path):
    shutil.copytree(Path(amil.__file__).parent, tmp_path / "amil_torch")

    def run(hash_seed):
        environment = {**os.environ, "PYTHONHASHSEED": hash_seed}
        command = [sys.executable, "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    count, *results = run("1")
    assert int(count) >= 2
    assert run("2") == ["0", *results]
    with (tmp_path / "amil_torch/compiler/llvm/vecmath.py").open("a") as file:
        file.write("# Edited.\n")
    assert run("3") == [count, *results]
