"""A batch of ridge problems, each solved through the Cholesky factor of its smaller Gram matrix.

With X and Y centred and weighted, the primal form solves (XᵀX + alpha·I)W = XᵀY. The dual form, for
fewer rows than features, solves (XXᵀ + alpha·I)C = Y, and W = XᵀC. The error is then measured
against the rows: it is vᵀA⁻¹v for the primal residual v, and at most the dual residual's norm.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_aihs.kernels import native
from torch_aihs.kernels.block import Block
from torch_aihs.kernels.fused import fused
from torch_aihs.kernels.gram import gram, zero_products

# The trace of the inverse Gram matrix, scaled to a unit diagonal, up to which its factor has six
# digits in float64, and no singular value is near what float32 would count as zero.
_MOST_AMPLIFICATION = 1e9
_PROBES = 8
# Up to so many flops and elements, one thread ends a problem before torch has set one up.
_SMALL_FLOPS, _SMALL_ELEMENTS = 6e7, 1 << 19
_CHUNK_ELEMENTS = {"cpu": 1 << 19, "other": 1 << 24}
# A float32 factor is refined while each step gains this much, until it reaches this error.
_LEAST_GAIN, _ENOUGH = 4, 1e-6


class Problems(NamedTuple):
    x: Tensor  # (problems, n, d)
    y: Tensor  # (problems, n, k), or (problems, n) class indices
    weight: Tensor | None  # (problems, n)
    n_targets: int
    alpha: float
    fit_intercept: bool
    dtype: torch.dtype  # of the answers

    @property
    def is_wide(self) -> bool:
        return self.x.shape[1] - self.fit_intercept < self.x.shape[2]

    @property
    def are_small(self) -> bool:
        (short, long), k = sorted(self.x.shape[1:]), self.n_targets
        flops = short * long * (short + 6 * k) + 2 * short**3
        return flops <= _SMALL_FLOPS and long * (short + k) <= _SMALL_ELEMENTS

    def take(self, index: slice | list[int]) -> "Problems":
        weight = None if self.weight is None else self.weight[index]
        return self._replace(x=self.x[index], y=self.y[index], weight=weight)

    def chunks(self) -> Iterator[slice]:
        """Runs of problems whose float64 copies stay in a CPU's cache, or fill a GPU."""
        count, n, d = self.x.shape
        size = _CHUNK_ELEMENTS["cpu" if self.x.is_cpu else "other"]
        size = size // (n * d + (n + d) * self.n_targets) + 1
        return (slice(start, start + size) for start in range(0, count, size))


class Answers(NamedTuple):
    coef: Tensor  # (problems, d, k)
    intercept: Tensor  # (problems, k)
    errors: Tensor  # (problems, k) float64: relative, or infinite where nothing can be trusted


def direct(problems: Problems) -> Answers:
    """Never raises on bad values: the errors say which answers hold."""
    (count, n, d), k, x = problems.x.shape, problems.n_targets, problems.x
    dtype, device = problems.dtype, x.device
    found = Answers(
        native.empty((count, d, k), dtype, device),
        torch.empty((count, k), dtype=dtype, device=device),
        torch.empty((count, k), dtype=torch.float64, device=device),
    )
    is_compiled = native.serves(device) and problems.are_small
    if is_compiled and (count == 1 or x.stride(0) == n * x.stride(1)):
        _run(problems, found)
        return found
    for chunk in problems.chunks():
        views = Answers(*(part[chunk] for part in found))
        (_run if is_compiled else direct_twin)(problems.take(chunk), views)
    return found


def _run(problems: Problems, out: Answers) -> None:
    x, y, weight, k, alpha, fit_intercept, dtype = problems
    count, _, d = x.shape
    call = native.Call()
    arguments = native.DirectArguments(
        call.output(out.coef, (count, d, k), dtype),
        call.output(out.intercept, (count, k), dtype),
        call.output(out.errors, (count, k)),
        count,
        fit_intercept,
        alpha,
        _MOST_AMPLIFICATION,
    )
    x = x if x.is_floating_point() else x.double()
    weight = None if weight is None else weight.flatten()
    shifts = (torch.zeros(size, dtype=torch.float64, device="cpu") for size in (d, k))
    block = Block(x.flatten(0, 1), y.flatten(0, 1), weight, next(shifts), next(shifts), dtype)
    call.run("direct", call.block(block), call.structure(arguments))


class System:
    """The problems' centred, weighted rows in float64, and their Gram matrices."""

    def __init__(self, problems: Problems) -> None:
        x, y, weight, k, self.alpha, self.fit_intercept, self.dtype = problems
        self.is_dual = problems.is_wide
        ones = torch.ones(x.shape[:2], dtype=torch.float64, device=x.device)
        self.weight = (ones if weight is None else ones * weight)[..., None]
        self.root, self.total = self.weight.sqrt(), self.weight.sum(1, keepdim=True)
        y = y if y.ndim == 3 else y[..., None] == torch.arange(k, device=y.device)
        # One wide problem goes to the kernels, which take the features as their rows.
        self.is_compiled = self.is_dual and len(x) == 1 and native.serves(x.device)
        self.raw_x, self.x_mean = self._centred(x, by_column=self.is_compiled)
        self.raw_y, self.y_mean = self._centred(y)
        self.x = self.raw_x if weight is None else self.raw_x * self.root
        self.y = self.raw_y * self.root

    def _centred(self, values: Tensor, by_column: bool = False) -> tuple[Tensor, Tensor]:
        shape = values.mT.shape if by_column else values.shape
        copy = native.empty(shape, torch.float64, values.device)
        values = (copy.mT if by_column else copy).copy_(values)
        if not self.fit_intercept:
            return values, torch.zeros_like(values[:, :1])
        # Measured from one of its own values, a constant column stays exactly zero.
        shift = values.take_along_dim(self.weight.argmax(1, keepdim=True), dim=1)
        rest = (self.weight / self.total).mT @ values.sub_(shift)
        return values.sub_(rest), shift + rest

    def factorise(self, dtype: torch.dtype = torch.float64) -> Tensor:
        """Returns each Gram matrix's diagonal, which is NaN where it has no factor."""
        matrix = self._gram(dtype)
        diagonal = matrix.diagonal(dim1=1, dim2=2)
        if self.is_dual and self.fit_intercept:
            # Centring leaves √weight in the null space. Y has no part along it, so lift it out.
            lift = (diagonal.mean(1)[:, None, None] / self.total * self.root).to(dtype)
            matrix.baddbmm_(lift, self.root.mT.to(dtype))
        diagonal += self.alpha
        self._lower, failed = torch.linalg.cholesky_ex(matrix)
        return diagonal.where(failed[:, None] == 0, math.nan)[..., None]

    def whitened(self, values: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._lower, values.to(self._lower), upper=False)

    def solve(self, values: Tensor) -> Tensor:
        half = self.whitened(values)
        return torch.linalg.solve_triangular(self._lower.mT, half, upper=True).double()

    def transposed(self, values: Tensor) -> Tensor:
        """Xᵀ·values, in the order that reads X along its rows."""
        return (values.mT @ self.x).mT

    def steps(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """W, XW and the system's residual, for the solution and then for each refinement."""
        residual = self.y if self.is_dual else self.transposed(self.y)
        unknown = torch.zeros_like(residual)
        while True:
            unknown = unknown + self.solve(residual)
            coef, fitted = self._expanded(unknown) if self.is_dual else (unknown, self.x @ unknown)
            misfit = self.y - fitted
            residual = (misfit if self.is_dual else self.transposed(misfit)) - self.alpha * unknown
            yield coef, fitted, residual

    def _columns(self, dtype: torch.dtype) -> Block:
        shift = self.x.new_zeros(self.x.shape[1])
        return Block(self.x[0].T, None, None, shift, shift[:0], dtype)

    def _gram(self, dtype: torch.dtype) -> Tensor:
        if not self.is_compiled:
            return (self.x @ self.x.mT if self.is_dual else self.x.mT @ self.x).to(dtype)
        n = self.x.shape[1]
        products = zero_products(n, 0, self.x.device)
        gram(self._columns(dtype), products, self.x.new_zeros((2, n + 1)))
        return products[None, :n, :n].to(dtype)

    def _expanded(self, dual: Tensor) -> tuple[Tensor, Tensor]:
        """W = XᵀC, and XW."""
        if not self.is_compiled:
            return (coef := self.transposed(dual)), self.x @ coef
        (_, n, d), k = self.x.shape, dual.shape[2]
        coef, negated = dual.new_empty((d, k)), dual.new_zeros((k, n))
        fused(self._columns(torch.float64), dual[0].T, dual.new_zeros(k), negated, fitted=coef)
        return coef[None], -negated.T[None]


def direct_twin(problems: Problems, out: Answers) -> None:
    system = System(problems)
    # The dual residual bounds the error whatever the factor's, unless the rank is in question.
    may_round = problems.dtype == torch.float32 and problems.alpha and not problems.are_small
    found = _in_float32(system) if may_round and system.is_compiled else None
    coef, wrong, size = found or _in_float64(system)
    squares = torch.linalg.vector_norm(system.x, dim=1, keepdim=True).square()
    rounded = out.coef.copy_(coef).double()
    out.intercept.copy_((system.y_mean - system.x_mean @ rounded)[:, 0])
    lost = (rounded - coef).square() + (coef * torch.finfo(torch.float64).eps / 2).square()
    errors = ((wrong + (squares @ lost)[:, 0]) / size).sqrt()
    errors = errors.where(system.y.any(1), 0 * wrong)
    holds = out.intercept.isfinite() & size.isfinite() & _in_range(system.root)
    holds &= _in_range(system.y) & _in_range(system.x, squares[:, 0])
    out.errors.copy_(errors.where(holds, math.inf).nan_to_num(math.inf, math.inf))


def _in_range(values: Tensor, squares: Tensor | None = None) -> Tensor:
    """Whether a problem's columns are all zero or safe to square."""
    squares = values.square().sum(1) if squares is None else squares
    is_safe = (squares > 1e-200) & (squares < 1e200)
    if not is_safe.all():
        is_safe |= (values.amax(1) == 0) & (values.amin(1) == 0)
    return is_safe.all(1, keepdim=True)


def _size(system: System, coef: Tensor, fitted: Tensor) -> Tensor:
    return fitted.square().sum(1) + system.alpha * coef.square().sum(1)


def _in_float64(system: System) -> tuple[Tensor, Tensor, Tensor]:
    """W, and ‖W − W*‖²_A and ‖W‖²_A for each target."""
    scale = system.factorise().sqrt()
    probes = np.random.default_rng(0).standard_normal((scale.shape[1], _PROBES))
    image = system.whitened(scale * torch.from_numpy(probes).to(scale.device))
    amplification = image.square().sum(1).mean(1, keepdim=True)
    steps = system.steps()
    coef, fitted, residual = next(steps)
    if system.dtype == torch.float64:
        coef, fitted, residual = next(steps)
    wrong = (residual if system.is_dual else system.whitened(residual)).square().sum(1)
    if not system.is_dual:  # the rounding of the residual itself
        noise = (2 * torch.finfo(torch.float64).eps) ** 2 * amplification / fitted.shape[1]
        wrong += noise * (system.y - fitted).square().sum(1)
    wrong = wrong.where(amplification < _MOST_AMPLIFICATION, math.inf)
    return coef, wrong, _size(system, coef, fitted)


def _in_float32(system: System) -> tuple[Tensor, Tensor, Tensor] | None:
    """The same from a float32 factor, if refinement converges quickly."""
    system.factorise(torch.float32)
    last, steps = math.inf, system.steps()
    while True:
        coef, fitted, residual = next(steps)
        wrong, size = residual.square().sum(1), _size(system, coef, fitted)
        error = float((wrong / size).where(wrong != 0, 0).max().sqrt())
        if error <= _ENOUGH:
            return coef, wrong, size
        if not error * _LEAST_GAIN < last:
            return None
        last = error
