"""The emulator and the assembler, on small kernels that LLVM compiles."""

import ctypes
import functools
from concurrent.futures import ThreadPoolExecutor
from ctypes import byref, c_char_p, c_int, c_void_p

import llvmlite.binding as llvm
import numpy as np
import pytest
import torch
from assembler import assemble, needs_ptxas
from emulator import Emulator, Result, needs_compiler

pytestmark = needs_compiler
TYPES = {"float": "f4", "double": "f8", "i16": "i2", "i32": "i4", "i64": "i8"}


@functools.cache
def ptx_of(body, declarations=""):
    """A kernel of the pointers x, y and out, in which i is the thread's index."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    module = llvm.parse_assembly(f"""target triple = "nvptx64-nvidia-cuda"
        {declarations}
        declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
        define ptx_kernel void @kernel(ptr %x, ptr %y, ptr %out) {{
          %i = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
          {body}
          ret void
        }}""")
    target = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    return target.create_target_machine(cpu="sm_75", opt=2).emit_assembly(module)


class Loaded:
    def __init__(self, ptx, **options):
        self.gpu = Emulator(**options)
        self.cuda = cuda = self.gpu.library
        self.module, self.function, context = c_void_p(), c_void_p(), c_void_p()
        assert not cuda.cuInit(0)
        assert not cuda.cuDevicePrimaryCtxRetain(byref(context), 0)
        assert not cuda.cuCtxPushCurrent_v2(context)
        log = ctypes.create_string_buffer(500)
        keys, values = (c_int * 2)(5, 6), (c_void_p * 2)(ctypes.addressof(log), len(log))
        self.code = cuda.cuModuleLoadDataEx(byref(self.module), ptx.encode(), 2, keys, values)
        self.log = log.value.decode()
        cuda.cuModuleGetFunction(byref(self.function), self.module, b"kernel")

    def launch(self, *arrays, threads=1, stream=None):
        assert not self.code, self.log
        tensors = [torch.from_numpy(x) for x in arrays]
        words = [c_void_p(self.gpu.register(x)) for x in tensors]
        pointers = (c_void_p * 3)(*map(ctypes.addressof, words))
        shape = 1, 1, 1, threads, 1, 1
        return self.cuda.cuLaunchKernel(self.function, *shape, 0, stream, pointers, None)


def check(kind, a, b, cases, declarations=""):
    """Each case is IR that computes r from a and b, by way of t if it likes, and NumPy's result."""
    body = f"""%pa = getelementptr {kind}, ptr %x, i32 %i
        %pb = getelementptr {kind}, ptr %y, i32 %i
        %a = load T, ptr %pa
        %b = load T, ptr %pb
        %row = getelementptr [{len(cases)} x T], ptr %out, i32 %i"""
    for n, code in enumerate(cases):
        *first, last = code.replace("%t", f"%t{n}").split(";")
        body += "".join(f"\n%t{n} = {x}" for x in first)
        body += f"\n%r{n} = {last}\n%p{n} = getelementptr T, ptr %row, i32 {n}"
        body += f"\nstore T %r{n}, ptr %p{n}"
    kernel = Loaded(ptx_of(body.replace("T", kind), declarations.replace("T", kind)))
    out = np.zeros((len(a), len(cases)), a.dtype)
    assert not kernel.launch(a, b, out, threads=len(a)), kernel.gpu.errors
    for got, (code, expected) in zip(out.T, cases.items(), strict=True):
        np.testing.assert_array_equal(got, expected.astype(a.dtype), err_msg=code)


def pairs(values, kind):
    return (x.ravel() for x in np.meshgrid(*[np.array(values, TYPES[kind])] * 2))


@pytest.mark.parametrize("kind", ["float", "double"])
@np.errstate(all="ignore")
def test_floats_equal_numpy_s(kind):
    a, b = pairs([0, -0.0, 0.1, -1.5, 2.5, 3, 1e-40, -7e30, np.inf, -np.inf, np.nan], kind)
    unary = {"sqrt": np.sqrt, "fabs": np.abs, "floor": np.floor, "ceil": np.ceil, "rint": np.rint}
    binary = {"minnum": np.fmin, "maxnum": np.fmax, "copysign": np.copysign}
    binary |= {"minimum": np.minimum, "maximum": np.maximum}
    orders = {"olt": a < b, "uge": ~(a < b), "one": (a < b) | (a > b), "une": a != b}
    suffix = f"f{8 * a.itemsize}"
    cases = {
        "fadd T %a, %b": a + b,
        "fsub T %a, %b": a - b,
        "fdiv T %a, %b": a / b,
        "fmul T %a, %b; fsub T %t, %a": a * b - a,
        "fptrunc double 0.5 to float; call T @twice(T %a)": a + a,
        **{f"call T @llvm.{k}.{suffix}(T %a)": f(a) for k, f in unary.items()},
        **{f"call T @llvm.{k}.{suffix}(T %a, T %b)": f(a, b) for k, f in binary.items()},
        **{f"fcmp {k} T %a, %b; uitofp i1 %t to T": x for k, x in orders.items()},
        f"call i32 @llvm.fptosi.sat.i32.{suffix}(T %a); sitofp i32 %t to T": np.trunc(
            np.nan_to_num(a.astype("f8")).clip(-(2**31), 2**31 - 1)
        ),
    }
    twice = "define internal T @twice(T %v) noinline { %w = fadd T %v, %v\n ret T %w }"
    check(kind, a, b, cases, twice)


@pytest.mark.parametrize("kind", ["i16", "i32", "i64"])
def test_integers_equal_numpy_s(kind):
    limits = np.iinfo(TYPES[kind])
    a, b = pairs([1, -2, 3, 77, -300, limits.max, limits.min], kind)
    ua, ub, n = a.view(f"u{a.itemsize}"), b.view(f"u{a.itemsize}"), limits.bits
    cases = {
        "mul T %a, %b; add T %t, %a": a * b + a,
        "udiv T %a, %b": ua // ub,
        "urem T %a, 7": ua % 7,
        "srem T %a, %b": np.fmod(a, b),
        "srem T %a, 7": np.fmod(a, 7),
        "and T %b, 15; ashr T %a, %t": a >> (b & 15),
        "and T %b, 15; shl T %a, %t": a << (b & 15),
        "lshr T %a, 3; and T %t, 31": ua >> 3 & 31,
        "trunc T %a to i8; sext i8 %t to T": a.astype("i1"),
        "icmp ult T %a, %b; select i1 %t, T %a, T 5": np.where(ua < ub, a, 5),
        "call T @llvm.smin.T(T %a, T %b)": np.minimum(a, b),
        "call T @llvm.fshl.T(T %a, T %a, T 5)": ua << 5 | ua >> (n - 5),
        "call T @llvm.bswap.T(T %a)": a.byteswap(),
        "call T @llvm.ctlz.T(T %a, i1 0)": np.array([n - int(x).bit_length() for x in ua]),
    }
    check(kind, a, b, cases)


def test_rounding_modes_and_fused_products():
    a, b = np.array([1.0, -1.0]), np.array([2.0**-60] * 2)
    cases = {
        "call T @llvm.nvvm.add.rp.d(T %a, T %b)": np.nextafter(a, 2),
        "call T @llvm.nvvm.add.rm.d(T %a, T %b)": a,
        "call T @llvm.nvvm.add.rz.d(T %a, T %b)": np.array([1, np.nextafter(-1, 0)]),
        "fadd T %a, %b": a,
        "fmul T %a, -1.0; call T @llvm.fma.f64(T 0.1, T 10.0, T %t)": np.array([2.0**-54, 2]),
    }
    check("double", a, b, cases)


@pytest.mark.parametrize("space", [1, 4])
def test_tables(space):
    table = f"@values = internal addrspace({space}) constant [3 x T] [T 7, T -8, T 9]"
    code = (
        f"getelementptr T, ptr addrspace({space}) @values, T %a; load T, ptr addrspace({space}) %t"
    )
    index = np.array([2, 0, 1], "i8")
    check("i64", index, index, {code: np.array([9, 7, -8])}, table)


COPY = """%n = load i64, ptr %y
    %from = getelementptr i8, ptr %x, i64 %n
    %v = load <2 x double>, ptr %from, align 16
    store <2 x double> %v, ptr %out, align 16"""
LOCAL = """%frame = alloca [4 x double], align 8
    store volatile double 5.0, ptr %frame
    %n = load i64, ptr %y
    %from = getelementptr i8, ptr %frame, i64 %n
    %v = load volatile double, ptr %from
    store double %v, ptr %out"""


def copy(kernel, offset=0, **options):
    out = torch.zeros(2, dtype=torch.float64).numpy()
    x = torch.arange(4, dtype=torch.float64).numpy()
    return kernel.launch(x, np.array([offset], "i8"), out, **options), out


@pytest.mark.parametrize(
    ("body", "offset", "expected"),
    [(COPY, 16, [2, 3]), (LOCAL, 0, [5, 0]), (LOCAL, 8, [np.nan, 0])],
)
def test_vectors_and_poisoned_frames(body, offset, expected):
    code, out = copy(Loaded(ptx_of(body)), offset)
    assert code == Result.SUCCESS
    np.testing.assert_array_equal(out, expected)


@pytest.mark.parametrize(
    ("body", "offset", "code"),
    [
        (COPY, 32, Result.ILLEGAL_ADDRESS),
        (COPY, -16, Result.ILLEGAL_ADDRESS),
        (COPY, 8, Result.MISALIGNED_ADDRESS),
        (LOCAL, 32, Result.ILLEGAL_ADDRESS),
        (LOCAL, 4, Result.MISALIGNED_ADDRESS),
    ],
)
def test_a_bad_access_ruins_the_context(body, offset, code):
    kernel = Loaded(ptx_of(body))
    assert copy(kernel, offset)[0] == code
    assert "ld." in kernel.gpu.errors[-1]
    assert copy(kernel)[0] == kernel.cuda.cuStreamSynchronize(None) == code


@pytest.mark.parametrize("space", ["local", "const"])
def test_the_wrong_space_is_a_fault_that_a_later_call_reports(space):
    kernel = Loaded(ptx_of(COPY).replace("ld.global", f"ld.{space}"), blocking=False)
    assert copy(kernel)[0] == Result.SUCCESS
    assert kernel.cuda.cuStreamSynchronize(None) == Result.ILLEGAL_ADDRESS


def test_what_cannot_be_loaded():
    ptx = ptx_of(COPY)
    unknown = Loaded(ptx.replace("ret;", "sin.approx.f32 %rd1, %rd1; ret;"))
    assert unknown.code == Result.INVALID_PTX
    assert "unknown instruction sin.approx.f32" in unknown.log
    assert Loaded(ptx, version=9000).code == Result.UNSUPPORTED_PTX_VERSION
    assert Loaded(ptx, capability=(7, 0)).code == Result.INVALID_PTX


def test_misuse_of_the_driver():
    assert Emulator().library.cuDeviceGet(byref(c_int()), 0) == Result.NOT_INITIALIZED
    kernel = Loaded(ptx_of(COPY))
    cuda, stream = kernel.cuda, kernel.gpu.stream()
    assert cuda.cuModuleGetFunction(byref(c_void_p()), kernel.module, b"x") == Result.NOT_FOUND
    assert copy(kernel, threads=0)[0] == copy(kernel, threads=1025)[0] == Result.INVALID_VALUE
    assert copy(kernel, stream=c_void_p(stream))[0] == Result.SUCCESS
    assert copy(kernel, stream=c_void_p(stream % 2**32))[0] == Result.INVALID_HANDLE
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(copy, kernel).result()[0] == Result.INVALID_CONTEXT
    assert not cuda.cuModuleUnload(kernel.module)
    assert copy(kernel)[0] == Result.INVALID_HANDLE
    kernel.gpu.failures["cuInit"] = Result.NO_DEVICE
    assert not cuda.cuGetErrorName(cuda.cuInit(0), byref(name := c_char_p()))
    assert name.value == b"CUDA_ERROR_NO_DEVICE"


def test_instructions_are_counted():
    ptx = ptx_of("%v = load double, ptr %x\n%w = fmul double %v, %v\nstore double %w, ptr %out")
    kernel = Loaded(ptx)
    copy(kernel, threads=3)
    (launch,) = kernel.gpu.launches
    assert launch.instructions == 3 * (ptx.count(";") - ptx.count(".reg"))
    assert launch.float64_instructions == 3


@needs_ptxas
def test_the_assembler_reports_resources():
    resources = assemble(ptx_of(LOCAL), 75)
    assert resources.registers > 0
    assert resources[1:] == (0, 0, 32)
    with pytest.raises(ValueError, match="ptxas refused"):
        assemble(ptx_of(LOCAL).replace("ret;", "nonsense;"), 90)
