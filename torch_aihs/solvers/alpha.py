"""Choosing alpha from one eigendecomposition."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_aihs.problem.objective import Objective
from torch_aihs.problem.problem import Problem
from torch_aihs.problem.rows import dense_rows, scatter_of
from torch_aihs.solvers.dual import is_wide
from torch_aihs.solvers.rank import EPS
from torch_aihs.solvers.report import AlphaCurve, warn

# Multiples of the mean eigenvalue of XᵀX: half decades from 1e-6 to 1e3.
_RELATIVE_GRID = [10 ** (power / 2) for power in range(-12, 7)]
# Below this 1 − leverage, float32 products lose the leave-one-out residual's digits.
_FLOAT32_SLACK = 1e-2


@dataclass(frozen=True)
class AlphaSearch:
    """Pass as `alpha` to have the fit choose it. `alpha="auto"` is `AlphaSearch()`.

    The score is the mean squared error: on the validation set where one is given, else by exact
    leave-one-out where the rows are at hand, else by generalised cross-validation.

    Args:
        grid: The positive values to try. By default 19, from 1e-6 to 1e3 times the mean
            eigenvalue of XᵀX, so that they follow the scale of the features and the weights.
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
    objective: Objective, search: AlphaSearch, validation: Problem | None
) -> tuple[list[float], AlphaCurve]:
    if validation is None and objective.n_rows - objective.fit_intercept < 1:
        raise ValueError("alpha cannot be chosen from 1 sample. Pass a number, or more rows.")
    if isinstance(objective, Problem) and is_wide(objective):
        curve = _dual_curve(objective, search, validation)
    else:
        curve = _primal_curve(objective, search, validation)

    scores = curve.scores if search.per_target else curve.scores.mean(1, keepdim=True)
    scores = objective.ranks.first(scores).nan_to_num(torch.inf, torch.inf).cpu()
    grid, best = objective.ranks.read(curve.alphas), scores.argmin(0).tolist()
    for edge, inner, side in ((0, 1, "smallest"), (len(grid) - 1, -2, "largest")):
        at_edge = [target for target, index in enumerate(best) if index == edge]
        if len(grid) > 1 and (scores[edge, at_edge] < scores[inner, at_edge]).any():
            warn(
                f"The best alpha, {grid[edge]:.3g}, is the {side} on the grid, so a better one "
                "may lie past its edge. Widen the grid with alpha=AlphaSearch(grid).",
                UserWarning,
            )
    alphas = [grid[index] for index in best] * (1 if search.per_target else objective.n_targets)
    return alphas, AlphaCurve(curve.alphas.cpu(), curve.scores.cpu(), curve.method)


def _grid(objective: Objective, search: AlphaSearch) -> Tensor:
    if search.grid is not None:
        return objective.tensor(list(search.grid))
    mean = objective.moments.x_squares.sum() / min(objective.n_rows, objective.n_features)
    return objective.tensor(_RELATIVE_GRID) * mean.where(mean > 0, 1)


def _eigen(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrix)
    return values.where(values > EPS * values[-1], 0), vectors


def _primal_curve(
    objective: Objective, search: AlphaSearch, validation: Problem | None
) -> AlphaCurve:
    working = objective.working_dtype if isinstance(objective, Problem) else torch.float64
    scatter = objective.exact_scatter()
    grid, (values, vectors) = _grid(objective, search), _eigen(scatter.xx)
    inverse = 1 / (values + grid[:, None])  # (alphas, d)
    rotated = vectors.T @ scatter.xy
    coefs = (vectors @ (row[:, None] * rotated) for row in inverse)
    if validation is not None:
        scores = [validation.squared_error(coef, objective.intercept(coef)) for coef in coefs]
        return AlphaCurve(grid, torch.stack(scores), "validation")
    if isinstance(objective, Problem):
        operand = torch.cat([vectors, *coefs], dim=1)
        objective.demote(working)
        scores_, slack = _leave_one_out(objective, operand, inverse)
        if slack < _FLOAT32_SLACK and objective.promote():
            scores_, _ = _leave_one_out(objective, operand, inverse)
        objective.promote()  # so that the solver knows the kept scatter for a float64 one
        return AlphaCurve(grid, scores_, "leave-one-out")

    moments = objective.moments
    explained = (inverse * (1 + grid[:, None] * inverse)) @ rotated**2
    residual = (moments.y_squares - explained).clamp(min=0)
    # n minus the degrees of freedom, summed so that it does not cancel when n < d.
    live = values > 0
    free = objective.n_rows - objective.fit_intercept - live.sum()
    free = free + (grid[:, None] * inverse * live).sum(1, keepdim=True)
    scores_ = (residual / moments.weight / (free / objective.n_rows) ** 2).where(
        free > 0, torch.inf
    )
    return AlphaCurve(grid, scores_, "generalised cross-validation")


def _leave_one_out(problem: Problem, operand: Tensor, inverse: Tensor) -> tuple[Tensor, float]:
    """The mean of (residual / (1 − leverage))², and the least 1 − leverage.

    `operand` holds the eigenvectors, then each alpha's coefficients.
    """
    d, total = problem.n_features, problem.moments.weight
    y_rest = problem.centring.split(problem.centring.rest)[1]
    scores, least = problem.zeros(len(inverse), problem.n_targets), problem.zeros() + 1
    for _, block, values in problem.fitted(operand):
        weight = total.new_ones(len(values)) if block.weight is None else block.weight.to(total)
        spread = (values[:, :d].square_() @ inverse.T.to(values)).to(total)
        slack = 1 - weight[:, None] * (spread + problem.fit_intercept / total)  # (rows, alphas)
        fitted = values[:, d:].unflatten(1, scores.shape).to(total)
        residual = (block.centred_y().to(total) - y_rest)[:, None] - fitted
        terms = residual.div_(slack[..., None]).square_().mul_(weight[:, None, None])
        scores += terms.where(weight[:, None, None] > 0, 0).sum(0)
        least = torch.minimum(least, slack.nan_to_num(1).min())
    return problem.ranks.sum(scores) / total, float(problem.ranks.stack(least).min())


def _dual_curve(problem: Problem, search: AlphaSearch, validation: Problem | None) -> AlphaCurve:
    """With G = (XXᵀ + alpha·I)⁻¹, the leave-one-out residual is (Gy)ᵢ / Gᵢᵢ."""
    d = problem.n_features
    rows, root = dense_rows(problem)
    x, grid = rows[:, :d], _grid(problem, search)
    # Centring leaves a null direction. Lift it clear of rounding, and take its term out below.
    unit = root / root.norm() * problem.fit_intercept
    lift = problem.moments.x_squares.sum() / len(x)
    values, vectors = _eigen(scatter_of(x.T, len(x), torch.float64).xx + lift * unit.outer(unit))
    rotated, squares, scores = vectors.T @ rows[:, d:], vectors.square(), []
    for alpha in grid:
        dual = vectors @ (rotated / (values + alpha)[:, None])
        if validation is not None:
            coef = x.T @ dual
            scores.append(validation.squared_error(coef, problem.intercept(coef)))
        else:
            diagonal = squares @ (1 / (values + alpha)) - unit**2 / (lift + alpha)
            scores.append((dual / diagonal[:, None]).square().sum(0) / problem.moments.weight)
    return AlphaCurve(grid, torch.stack(scores), "validation" if validation else "leave-one-out")
