"""Choosing and calling the compiled core. Every pointer that reaches C++ is checked here."""

import ctypes
import functools
import os
import sys
from ctypes import c_double, c_int64, c_void_p
from pathlib import Path

import torch
from torch import Tensor

from torch_aihs.kernels.block import Block, Mixture
from torch_aihs.kernels.precision import has_tensor_cores

_VARIABLE = "TORCH_AIHS_KERNELS"
_FEATURE_BITS = {"avx512": 2, "avx2": 1, "generic": 0}
_BFLOAT16_BIT = 4
_LABELS = 4
_NOT_BUILT = "no kernel was compiled at install; reinstall with a C++17 compiler, and pip's -v"
STORAGE = {torch.float16: 0, torch.bfloat16: 1, torch.float32: 2, torch.float64: 3}

_SIGNATURES = {
    "use_threads": [c_void_p],
    "prefer_huge_pages": [c_void_p, c_int64],
    "moments": [c_void_p] * 4,
    "mix": [c_void_p] * 3,
    "gram": [c_void_p, c_void_p, c_int64, c_void_p, c_void_p],
    "fused": [c_void_p] * 2,
    "thinned": [c_void_p] * 2,
    "direct": [c_void_p] * 2,
    "class_sums": [c_void_p] * 2,
    "hadamard": [c_void_p, c_void_p, c_int64, c_int64, c_int64, c_double, c_int64, c_int64],
}


def _fields(pointers: str, integers: str) -> list[tuple[str, type]]:
    return [(name, c_void_p) for name in pointers.split()] + [
        (name, c_int64) for name in integers.split()
    ]


class _Matrix(ctypes.Structure):
    _fields_ = _fields("data shift", "columns stride storage")


class _Block(ctypes.Structure):
    _fields_ = [("x", _Matrix), ("y", _Matrix), *_fields("weight", "rows in_float64 threads")]


class _Mixture(ctypes.Structure):
    _fields_ = _fields("index coefficient", "rows terms")


class FusedArguments(ctypes.Structure):
    _fields_ = [*_fields("coef offset products sums fitted", "targets link"), ("damping", c_double)]


class ThinnedArguments(ctypes.Structure):
    _fields_ = _fields(
        "starts classes values coef offset products sums", "entries targets is_softmax"
    )


class DirectArguments(ctypes.Structure):
    _fields_ = [
        *_fields("coef intercept errors", "problems fit_intercept"),
        ("alpha", c_double),
        ("most_amplification", c_double),
    ]


@functools.cache
def _torch_threads() -> int | None:
    """The entry to torch's own OpenMP pool. GNU's, LLVM's and Intel's runtimes all have it."""
    entry = getattr(ctypes.CDLL(torch._C.__file__), "GOMP_parallel", None)
    return None if entry is None else ctypes.cast(entry, c_void_p).value


def _path_of(name: str) -> Path:
    return Path(__file__).with_name(f"libcore_{name}.so")


@functools.cache
def _load(name: str) -> ctypes.CDLL | str:
    """The library, or why there is none."""
    path = _path_of(name)
    if not path.is_file():
        return _NOT_BUILT
    try:
        library = ctypes.CDLL(str(path))
        for function, signature in _SIGNATURES.items():
            entry = getattr(library, f"aihs_{function}")
            entry.argtypes = signature
            entry.restype = ctypes.c_bool
    except (OSError, AttributeError) as error:
        return (
            f"{path.name} was compiled, but does not load here ({error}); reinstall to rebuild it"
        )
    library.aihs_use_threads(_torch_threads())
    return library


def _library(name: str) -> ctypes.CDLL | None:
    library = _load(name)
    return None if isinstance(library, str) else library


def why_missing() -> str:
    """Of an installation with no kernels. The generic library is needed to choose any."""
    return str(_load("generic"))


@functools.cache
def _cpu_features() -> int:
    library = _library("generic")
    return library.aihs_cpu_features() if library else 0


@functools.cache
def available_backends() -> tuple[str, ...]:
    """The backends that were built and that this CPU can run, fastest first."""
    runnable = [name for name, bit in _FEATURE_BITS.items() if _cpu_features() & bit == bit]
    return (*(name for name in runnable if _library(name)), "torch")


@functools.cache
def _default() -> tuple[str, str]:
    """The backend to use, and why."""
    best = available_backends()[0]
    if best == "torch":
        return best, why_missing()
    if _torch_threads() is None:
        return "torch", "this torch has no OpenMP pool, so the kernels would run on one thread"
    has_more = sys.platform == "darwin" or torch.backends.cpu.get_cpu_capability() != "DEFAULT"
    if best == "generic" and has_more:
        return "torch", "torch has wider instructions for this CPU than the generic kernels do"
    for name, bit in _FEATURE_BITS.items():
        if name == best:
            break
        if _cpu_features() & bit == bit and _path_of(name).is_file():
            return best, str(_load(name))
    return best, "it is the fastest that was built and that this CPU can run"


def is_missing_kernels() -> bool:
    """True if torch makes the passes because no kernel can, and not by the user's choice."""
    return not os.environ.get(_VARIABLE) and available_backends() == ("torch",)


def backend_reason() -> str:
    return f"{_VARIABLE} asks for it" if os.environ.get(_VARIABLE) else _default()[1]


def backend() -> str:
    """Name the CPU kernels in use: "avx512", "avx2", "generic" or "torch".

    "torch" means plain torch operations, which serve where the kernels were not compiled or would
    be slower. The environment variable TORCH_AIHS_KERNELS forces a backend.
    """
    available = available_backends()
    name = os.environ.get(_VARIABLE) or _default()[0]
    if name not in available:
        raise ValueError(
            f"{_VARIABLE}={name!r} names no backend that this installation can run on this CPU. "
            f"Unset it, or choose from {', '.join(available)}."
        )
    return name


def serves(device: torch.device) -> bool:
    return device.type == "cpu" and backend() != "torch"


def has_bfloat16(device: torch.device) -> bool:
    return serves(device) and backend() == "avx512" and bool(_cpu_features() & _BFLOAT16_BIT)


def has_16_bit_products(device: torch.device) -> bool:
    """Whether a Gram matrix is quicker from factors rounded to 16-bit floats or scaled integers."""
    if not serves(device):
        return has_tensor_cores(device)
    return has_bfloat16(device) or backend() == "avx2"


def reads_in_place(matrix: Tensor) -> bool:
    """Whether the core can read this matrix where it lies."""
    return (
        matrix.dtype in STORAGE
        and (matrix.stride(-1) == 1 or matrix.shape[-1] == 1)
        and _is_plain(matrix)
    )


def _is_plain(tensor: Tensor) -> bool:
    return tensor.data_ptr() % tensor.element_size() == 0 and not tensor.is_neg()


def require_storage(tensor: Tensor) -> None:
    """Refuse a tensor whose storage was shrunk under it, as sharded training does."""
    extent = tensor.numel()
    if extent == 0:
        return
    if not tensor.is_contiguous():
        steps = zip(tensor.shape, tensor.stride(), strict=True)
        extent = 1 + sum((n - 1) * step for n, step in steps)
    needed = (tensor.storage_offset() + extent) * tensor.element_size()
    if needed > tensor.untyped_storage().nbytes():
        raise ValueError(
            f"A tensor of shape {tuple(tensor.shape)} needs {needed} bytes, but its storage holds "
            f"{tensor.untyped_storage().nbytes()}. Pass a tensor whose storage is not freed."
        )


def empty(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """torch.empty, on huge pages where the core can ask for them."""
    tensor = torch.empty(shape, dtype=dtype, device=device)
    if tensor.nbytes >= 1 << 22 and serves(device):
        Call().run("prefer_huge_pages", tensor.data_ptr(), tensor.nbytes)
    return tensor


class Call:
    """The arguments of one call into the core, kept alive until it returns."""

    def __init__(self) -> None:
        self._alive: list[object] = []

    def run(self, function: str, *arguments: float | None) -> None:
        if not getattr(_library(backend()), f"aihs_{function}")(*arguments):
            raise MemoryError(f"The {function} kernel could not allocate its scratch memory.")

    def input(
        self, tensor: Tensor | None, shape: tuple[int, ...], dtype: torch.dtype = torch.float64
    ) -> int | None:
        if tensor is None:
            return None
        self._check(tensor, shape)
        if tensor.dtype != dtype or not tensor.is_contiguous() or not _is_plain(tensor):
            tensor = torch.empty(shape, dtype=dtype, device="cpu").copy_(tensor)
        return self._address(tensor)

    def output(
        self, tensor: Tensor | None, shape: tuple[int, ...], dtype: torch.dtype = torch.float64
    ) -> int | None:
        if tensor is None:
            return None
        self._check(tensor, shape)
        if tensor.dtype != dtype or not tensor.is_contiguous() or not _is_plain(tensor):
            raise ValueError(f"A kernel's output must be a contiguous, aligned {dtype} tensor.")
        return self._address(tensor)

    def structure(self, structure: ctypes.Structure) -> int:
        self._alive.append(structure)
        return ctypes.addressof(structure)

    def block(self, block: Block) -> int:
        if block.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"Kernels work in float32 or float64, not {block.dtype}.")
        rows = block.x.shape[0]
        x = self._matrix(block.x, block.x_shift, (rows, block.n_features), block.dtype)
        if block.y is None:
            y = _Matrix()
        elif block.y.ndim == 1:
            labels = self.input(block.y, (rows,), torch.int64)
            shift = self.input(block.y_shift, (block.n_targets,))
            y = _Matrix(labels, shift, block.n_targets, 1, _LABELS)
        else:
            y = self._matrix(block.y, block.y_shift, (rows, block.n_targets), torch.float64)
        weight = self.input(block.weight, (rows,))
        in_float64 = block.dtype == torch.float64
        return self.structure(_Block(x, y, weight, rows, in_float64, torch.get_num_threads()))

    def mixture(self, mixture: Mixture | None) -> int | None:
        if mixture is None:
            return None
        rows, terms = mixture.rows.shape
        index = self.input(mixture.rows, (rows, terms), torch.int64)
        coefficient = self.input(mixture.coefficient, (rows, terms))
        return self.structure(_Mixture(index, coefficient, rows, terms))

    def _matrix(
        self, matrix: Tensor, shift: Tensor, shape: tuple[int, int], fallback: torch.dtype
    ) -> _Matrix:
        self._check(matrix, shape)
        if not reads_in_place(matrix):
            dtype = matrix.dtype if matrix.dtype in STORAGE else fallback
            matrix = torch.empty(shape, dtype=dtype, device="cpu").copy_(matrix)
        data = self._address(matrix)
        centre = self.input(shift, shape[1:])
        return _Matrix(data, centre, shape[1], matrix.stride(0), STORAGE[matrix.dtype])

    def _address(self, tensor: Tensor) -> int:
        self._alive.append(tensor)
        return tensor.data_ptr()

    @staticmethod
    def _check(tensor: Tensor, shape: tuple[int, ...]) -> None:
        if tensor.shape != shape or not tensor.is_cpu or (tensor.numel() and not tensor.data_ptr()):
            raise ValueError(
                f"A kernel needs CPU data of shape {shape}, and got shape {tuple(tensor.shape)} "
                f"on {tensor.device}."
            )
        require_storage(tensor)
