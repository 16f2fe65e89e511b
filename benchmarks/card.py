"""A real GPU's rounding, and its times for factorisations and the Hadamard transform."""

import contextlib
import functools
import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from tests.pretend import allowing_tf32
from torch_aihs.display.table import Row
from torch_aihs.experiments.check import seconds_of
from torch_aihs.kernels.drift import drift
from torch_aihs.kernels.hadamard import hadamard_transform, hadamard_twin

_FLAGS = ["allow_fp16_reduced_precision_reduction", "allow_bf16_reduced_precision_reduction"]
_SIDE = 1024  # wide enough that cuBLAS does not cut the sums up


def _product(left: Tensor, right: Tensor) -> Tensor:
    if left.dtype == torch.float32:
        return torch.bmm(left.mT, right)
    return torch.bmm(left.mT, right, out_dtype=torch.float32)


@contextlib.contextmanager
def _without_reduced_precision() -> Iterator[None]:
    flags = torch.backends.cuda.matmul
    with contextlib.ExitStack() as stack:
        for name in _FLAGS:
            stack.callback(setattr, flags, name, getattr(flags, name))
            setattr(flags, name, False)
        yield


def rounding(names: list[str], device: str) -> Iterator[Row]:
    """The share of itself that a Gram matrix's entry loses, for rows whose mean is their spread."""
    generator = torch.Generator(device).manual_seed(0)
    dtypes = [torch.float16, torch.bfloat16, torch.float32]
    for dtype, n in itertools.product(dtypes, [128, 1024, 4096, 10**4, 10**5, 10**6]):
        shape = (4 if n <= 10**5 else 1, n, _SIDE)
        x = torch.randn(shape, generator=generator, device=device).add_(1)
        x = x.to(torch.float16 if dtype == torch.float32 else dtype).to(dtype)  # exact in TF32
        exact = x.double().mT @ x.double()
        with allowing_tf32(dtype == torch.float32):
            found = _product(x, x)
            with _without_reduced_precision():
                strict = _product(x, x)
        lost = 1 - found / exact
        yield {
            "factors": "TF32" if dtype == torch.float32 else str(dtype).removeprefix("torch."),
            "terms": n,
            "mean loss": lost.mean().item(),
            "most": lost.abs().max().item(),
            "spread": lost.std().item(),
            "our bound": drift(dtype, n),
            "flags matter": not torch.equal(found, strict),
        }


def factorisations(names: list[str], device: str) -> Iterator[Row]:
    """Milliseconds. A solve is two triangular ones."""
    generator = torch.Generator(device).manual_seed(0)
    sides = [768, 1024, 2048, 4096, 8192]
    for dtype, d in itertools.product([torch.float32, torch.float64], sides):
        x = torch.randn(2 * d, d, generator=generator, device=device, dtype=dtype)
        gram = x.T @ x
        factor = torch.linalg.cholesky(gram)
        jobs = {
            "Cholesky": lambda gram=gram: torch.linalg.cholesky_ex(gram).L,
            "eigh": lambda gram=gram: torch.linalg.eigh(gram).eigenvectors,
            **{f"solve, {k}": functools.partial(_solve, factor, x.T[:, :k]) for k in (1, 100)},
            "inverse of the factor": functools.partial(_inverse, factor),
            "product": functools.partial(torch.mm, gram, gram),
        }
        times = {name: 1e3 * seconds_of(job, settle=0) for name, job in jobs.items()}
        yield {"dtype": str(dtype).removeprefix("torch."), "side": d, **times}


def _solve(factor: Tensor, right: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)


def _inverse(factor: Tensor) -> Tensor:
    identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def transforms(names: list[str], device: str) -> Iterator[Row]:
    """The Hadamard transform, beside a copy and beside torch's own products."""
    half, single = torch.float16, torch.float32
    shapes = [((2**17, 1024), 1, single), ((2**17, 1024), 1, half), ((2**15, 4096), 1, single)]
    shapes += [((2**14, 8192), 1, single), ((2**20, 128), 0, single), ((64, 1024), 1, single)]
    for shape, dim, dtype in shapes:
        x = torch.randn(shape, device=device, dtype=dtype)
        three_axes = x[..., None] if dim else x[None]
        calls = {
            "ours, ms": functools.partial(hadamard_transform, x, dim),
            "a copy, ms": x.clone,
            "torch's products, ms": lambda x=three_axes: hadamard_twin(x.float(), 1.0).to(x.dtype),
        }
        name = f"{shape[0]:,} × {shape[1]:,}, dim {dim}, {str(dtype).removeprefix('torch.')}"
        yield {"input": name, **{key: 1e3 * seconds_of(it, settle=0) for key, it in calls.items()}}
