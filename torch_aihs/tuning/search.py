"""Choosing alpha from one eigendecomposition."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_aihs.linalg.rank import EPS
from torch_aihs.rows.dense import dense_rows, scatter_of
from torch_aihs.rows.design import Design
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.solvers.report import AlphaCurve, warn

# Multiples of the mean eigenvalue of XᵀX: half decades from 1e-6 to 1e3.
_RELATIVE_GRID = [10 ** (power / 2) for power in range(-12, 7)]
# Below this 1 − leverage, float32 products lose the leave-one-out residual's digits.
_FLOAT32_SLACK = 1e-2


@dataclass(frozen=True)
class AlphaSearch:
    """Pass as `alpha` to have the fit choose it. `alpha="auto"` is `AlphaSearch()`.

    The score is the mean squared error: on the validation set where one is given, else by exact
    leave-one-out where the rows are at hand, else by generalised cross-validation. A logistic
    head scores its own loss, on the validation set or on held-out rows, and goes down the grid only
    until the score has passed its best.

    Args:
        grid: The positive values to try. By default 19, from 1e-6 to 1e3 times the mean
            eigenvalue of XᵀX, so that they follow the scale of the features and the weights. For a
            logistic head, 17 from 1e-8 to 1 times it.
        per_target: Choose one value for each target, not one for all.
    """

    grid: Sequence[float] | None = None
    per_target: bool = False

    def __post_init__(self) -> None:
        if self.grid is None:
            return
        try:
            grid = tuple(sorted({float(value) for value in self.grid}))
        except (TypeError, ValueError):
            grid = ()
        if not grid or not all(0 < value < float("inf") for value in grid):
            raise ValueError(f"grid must list positive, finite numbers, not {self.grid!r}.")
        object.__setattr__(self, "grid", grid)


def choose_alpha(
    design: Design, search: AlphaSearch, validation: StoredDesign | None
) -> tuple[list[float], AlphaCurve]:
    if validation is None and design.n_rows - design.fit_intercept < 1:
        raise ValueError("alpha cannot be chosen from 1 sample. Pass a number, or more rows.")
    if isinstance(design, StoredDesign) and design.is_wide:
        curve = _dual_curve(design, search, validation)
    else:
        curve = _primal_curve(design, search, validation)

    return best_alphas(design, search, curve, design.n_targets)


def best_alphas(
    design: Design,
    search: AlphaSearch,
    curve: AlphaCurve,
    n_targets: int,
    flat: float = 0.0,
    is_whole_grid: bool = True,
) -> tuple[list[float], AlphaCurve]:
    """Warns if the best lies at an edge, and beats its neighbour by more than the share `flat`."""
    scores = curve.scores if search.per_target else curve.scores.mean(1, keepdim=True)
    scores = design.agreed(scores).nan_to_num(torch.inf, torch.inf).cpu()
    grid, best = design.read(curve.alphas), scores.argmin(0).tolist()
    edges = [(0, 1, "smallest")] * is_whole_grid + [(len(grid) - 1, -2, "largest")]
    for edge, inner, side in edges:
        at_edge = [target for target, index in enumerate(best) if index == edge]
        if len(grid) > 1 and (scores[edge, at_edge] * (1 + flat) < scores[inner, at_edge]).any():
            warn(
                f"The best alpha, {grid[edge]:.3g}, is the {side} on the grid, so a better one "
                "may lie past its edge. Widen the grid with alpha=AlphaSearch(grid).",
                UserWarning,
            )
    alphas = [grid[index] for index in best] * (1 if search.per_target else n_targets)
    return alphas, AlphaCurve(curve.alphas.cpu(), curve.scores.cpu(), curve.method)


def grid_of(design: Design, search: AlphaSearch, relative: list[float] = _RELATIVE_GRID) -> Tensor:
    if search.grid is not None:
        return design.tensor(list(search.grid))
    mean = design.moments.x_squares.sum() / min(design.n_rows, design.n_features)
    return design.tensor(relative) * mean.where(mean > 0, 1)


def _eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrix)
    return values.where(values > EPS * values[-1], 0), vectors


def _primal_curve(
    design: Design, search: AlphaSearch, validation: StoredDesign | None
) -> AlphaCurve:
    scatter = design.exact_scatter()
    grid, (values, vectors) = grid_of(design, search), _eigen(scatter.xx)
    inverse = 1 / (values + grid[:, None])  # (alphas, d)
    rotated = vectors.T @ scatter.xy
    coefs = (vectors @ (row[:, None] * rotated) for row in inverse)
    if validation is not None:
        scores = [validation.squared_error(coef, design.intercept(coef)) for coef in coefs]
        return AlphaCurve(grid, torch.stack(scores), "validation")
    if isinstance(design, StoredDesign):
        operand, narrow = torch.cat([vectors, *coefs], dim=1), design.narrowed()
        scores_, is_tight = _leave_one_out(narrow, operand, inverse)
        if is_tight and narrow.eps > design.eps:
            scores_, _ = _leave_one_out(design, operand, inverse)
        return AlphaCurve(grid, scores_, "leave-one-out")

    moments = design.moments
    explained = (inverse * (1 + grid[:, None] * inverse)) @ rotated**2
    residual = (moments.y_squares - explained).clamp(min=0)
    # n minus the degrees of freedom, summed so that it does not cancel when n < d.
    live = values > 0
    free = design.n_rows - design.fit_intercept - live.sum()
    free = free + (grid[:, None] * inverse * live).sum(1, keepdim=True)
    scores_ = (residual / moments.weight / (free / design.n_rows) ** 2).where(free > 0, torch.inf)
    return AlphaCurve(grid, scores_, "generalised cross-validation")


def _leave_one_out(design: StoredDesign, operand: Tensor, inverse: Tensor) -> tuple[Tensor, bool]:
    """The mean of (residual / (1 − leverage))², and whether a leverage is too near 1 for float32.

    `operand` holds the eigenvectors, then each alpha's coefficients.
    """
    d, total = design.n_features, design.moments.weight
    scores, tight = design.zeros(len(inverse), design.n_targets), design.zeros()
    for _, block, values in design.fitted(operand):
        weight = total.new_ones(len(values)) if block.weight is None else block.weight.to(total)
        spread = (values[:, :d].square_() @ inverse.T.to(values)).to(total)
        slack = 1 - weight[:, None] * (spread + design.fit_intercept / total)  # (rows, alphas)
        fitted = values[:, d:].unflatten(1, scores.shape).to(total)
        residual = design.targets(block)[:, None] - fitted
        terms = residual.div_(slack[..., None]).square_().mul_(weight[:, None, None])
        scores += terms.where(weight[:, None, None] > 0, 0).sum(0)
        tight += (slack < _FLOAT32_SLACK).sum()
    return design.total(scores) / total, design.read(design.total(tight)) > 0


def _dual_curve(
    design: StoredDesign, search: AlphaSearch, validation: StoredDesign | None
) -> AlphaCurve:
    """With G = (XXᵀ + alpha·I)⁻¹, the leave-one-out residual is (Gy)ᵢ / Gᵢᵢ."""
    d = design.n_features
    rows, root = dense_rows(design)
    x, grid = rows[:, :d], grid_of(design, search)
    # Centring leaves a null direction. Lift it clear of rounding, and take its term out below.
    unit = root / root.norm() * design.fit_intercept
    lift = design.moments.x_squares.sum() / len(x)
    values, vectors = _eigen(scatter_of(x.T, len(x), torch.float64).xx + lift * unit.outer(unit))
    rotated, squares, scores = vectors.T @ rows[:, d:], vectors.square(), []
    for alpha in grid:
        dual = vectors @ (rotated / (values + alpha)[:, None])
        if validation is not None:
            coef = x.T @ dual
            scores.append(validation.squared_error(coef, design.intercept(coef)))
        else:
            diagonal = squares @ (1 / (values + alpha)) - unit**2 / (lift + alpha)
            scores.append((dual / diagonal[:, None]).square().sum(0) / design.moments.weight)
    return AlphaCurve(grid, torch.stack(scores), "validation" if validation else "leave-one-out")
