"""The ridge fits of some targets at every alpha, and their errors, from one spectrum.

With the hat matrix H, the errors of a group g under the fit that leaves it out are (I − H_gg)⁻¹r_g,
where r holds the residuals of the fit of all the rows.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_aihs.factors.spectrum import Hat, Spectrum
from torch_aihs.kernels.precision import matmul
from torch_aihs.planning.budget import budget_of
from torch_aihs.rows.design import Design
from torch_aihs.rows.parts import Part, centred
from torch_aihs.rows.wide import right_side_of

# Where I − H keeps less than this share of its terms, float32 products lose the errors' digits.
_FLOAT32_SLACK = 1e-2


class RidgeFits:
    """The fits of a design's targets. Errors come with shape (rows, alphas, some targets)."""

    def __init__(self, spectrum: Spectrum, design: Design) -> None:
        self.spectrum = spectrum
        self.y_mean = design.moments.y_mean
        self._design = design
        self._rotations: dict[torch.dtype, Tensor] = {}
        if design.ranks.size > 1:  # now, since a rank with no rows to score would never ask
            self._rotated_in(torch.float64)

    @property
    def _rotated(self) -> Tensor:
        return self._rotated_in(torch.float64)

    def _rotated_in(self, dtype: torch.dtype) -> Tensor:
        if dtype not in self._rotations:
            right_side = right_side_of(self._design).to(dtype)
            self._rotations[dtype] = matmul(self.spectrum.vectors.T.to(dtype), right_side)
        return self._rotations[dtype]

    def solution(self, alpha: float) -> tuple[Tensor, Tensor]:
        """Return the weights and the intercept."""
        inverse = self.spectrum.inverse(self._design.tensor([alpha]))
        coef = self.spectrum.weights(inverse.T * self._rotated)
        return coef, self._design.intercept(coef)

    def misfit(self, grid: Tensor) -> Tensor:
        """Return the mean squared residual, of shape (alphas, targets). X may not be wide."""
        inverse = self.spectrum.inverse(grid)
        explained = (inverse * (1 + grid[:, None] * inverse)) @ self._rotated**2
        moments = self._design.moments
        return (moments.y_squares - explained) / moments.weight

    def residual_products(self, grid: Tensor) -> Tensor:
        """Return the mean of each residual times its centred target, in the same shape."""
        moments = self._design.moments
        return (moments.y_squares - self.spectrum.inverse(grid) @ self._rotated**2) / moments.weight

    def errors(
        self, part: Part, grid: Tensor, dtype: torch.dtype, width: int
    ) -> Iterator[tuple[range, Tensor]]:
        """Yield the errors of rows that were not fitted, `width` targets at a time."""
        factors = self.spectrum.factors(part, dtype)
        if width < self._design.n_targets:  # the product is used several times
            factors = [matmul(*factors)]
        return self._residuals(part, factors, self.spectrum.inverse(grid), 1.0, width)

    def left_out(
        self, part: Part, size: int, grid: Tensor, dtype: torch.dtype, width: int
    ) -> Iterator[tuple[range, Tensor]]:
        """Yield the errors of fitted rows, of which each `size` in turn are left out together."""
        hat = self.spectrum.hat(part, grid, dtype)
        slack = _Slack(hat, part.weight.sqrt().view(-1, size, 1))
        if dtype != torch.float64 and not slack.keeps_digits():
            yield from self.left_out(part, size, grid, torch.float64, width)
            return
        blocks = self._residuals(part, [hat.coordinates], hat.filters, hat.identity, width)
        for columns, residuals in blocks:
            yield columns, slack.solve(residuals)

    def operator(self, part: Part, size: int, grid: Tensor, dtype: torch.dtype) -> Tensor:
        """Return what takes any rotated targets to `left_out`'s errors. X must be wide.

        Its shape is (rows, alphas, eigenvalues).
        """
        hat = self.spectrum.hat(part, grid, torch.float64)
        slack = _Slack(hat, part.weight.sqrt().view(-1, size, 1))
        by_group = hat.coordinates.unflatten(0, (-1, size))
        solved = slack.inverse().transpose(1, 2).flatten(1, 2) @ by_group
        return solved.view(len(part.y), len(grid), -1).to(dtype).mul_(-hat.filters.to(dtype))

    def applied(self, operator: Tensor) -> Iterator[tuple[range, Tensor]]:
        rotated = self._rotated_in(operator.dtype)
        k = rotated.shape[1]
        width = budget_of(operator.device).piece_values // operator.shape[:2].numel() + 1
        for start in range(0, k, width):
            errors = matmul(operator.flatten(0, 1), rotated[:, start : start + width])
            yield range(start, min(start + width, k)), errors.unflatten(0, operator.shape[:2])

    def _residuals(
        self, part: Part, factors: list[Tensor], filters: Tensor, identity: float, width: int
    ) -> Iterator[tuple[range, Tensor]]:
        """Yield identity·Y less the factors' product with the filtered targets."""
        dtype = factors[0].dtype
        filters = filters.T.to(dtype).contiguous()[..., None]
        k = self._design.n_targets
        for start in range(0, k, width):
            columns = range(start, min(start + width, k))
            some = slice(columns.start, columns.stop)
            filtered = (filters * self._rotated[:, None, some].to(dtype)).flatten(1)
            fitted = matmul(*factors, filtered).view(len(part.y), -1, len(columns))
            y = centred(part.targets(columns), self._design.moments.y_mean[some], dtype)
            yield columns, torch.sub(identity * y[:, None], fitted, out=fitted)


class _Slack:
    """I − H_gg for equally large groups, of shape (groups, alphas, size, size).

    Args:
        root: The square roots of the rows' weights, of shape (groups, size, 1).
    """

    def __init__(self, hat: Hat, root: Tensor) -> None:
        n_groups, size, _ = root.shape
        dtype = hat.coordinates.dtype
        scaled = hat.coordinates.view(n_groups, size, -1) * root.to(dtype)
        if size == 1:
            fitted = matmul(scaled.square_()[:, 0], hat.filters.T.to(dtype))[..., None, None]
        else:
            by_alpha = [matmul(scaled * filters.to(dtype), scaled.mT) for filters in hat.filters]
            fitted = torch.stack(by_alpha, dim=1)
        self._root = root
        self._fitted = fitted
        self._identity = hat.identity * torch.eye(size, dtype=torch.float64, device=root.device)
        of_mean = hat.of_mean[:, None, None] * (root * root.mT)[:, None]
        self._matrix = self._identity - fitted - of_mean
        self._lower = None
        if size > 1:
            self._lower, self._failed = torch.linalg.cholesky_ex(self._matrix)

    def keeps_digits(self) -> bool:
        pivots = self._matrix
        if self._lower is not None:
            pivots = (self._lower**2).where(self._failed[..., None, None] == 0, 0)
        is_clear = pivots > _FLOAT32_SLACK * (self._identity + self._fitted.abs())
        return bool(is_clear.diagonal(0, 2, 3).all())

    def inverse(self) -> Tensor:
        """Return the matrices by which `solve` multiplies groups of several rows."""
        assert self._lower is not None
        has_failed = (self._failed != 0)[..., None, None]
        root = self._root[:, None]
        inverse = torch.cholesky_inverse(self._lower.where(~has_failed, 1)) * (root.mT / root)
        return inverse.masked_fill_(has_failed, torch.inf)

    def solve(self, residuals: Tensor) -> Tensor:
        """Return the left-out errors. They are infinite for a group whose matrix has no factor."""
        if self._lower is None:
            return residuals / self._matrix[..., 0].to(residuals.dtype)
        root = self._root[:, None]
        by_group = residuals.unflatten(0, self._root.shape[:2]).transpose(1, 2)
        errors = torch.cholesky_solve(by_group * root, self._lower) / root
        errors[self._failed != 0] = torch.inf
        return errors.transpose(1, 2).flatten(0, 1)
