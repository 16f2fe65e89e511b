"""Choosing a logistic fit's alpha along a path, from the largest down, with warm starts."""

import torch
from tqdm.auto import tqdm

from torch_aihs.rows.logits import loss_sums, point_of
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.solvers.logistic import LogisticFit
from torch_aihs.solvers.report import AlphaCurve, warn
from torch_aihs.tuning.search import AlphaSearch, best_alphas, grid_of

# Multiples of the mean eigenvalue of XᵀX: half decades from 1e-8 to 1.
_RELATIVE_GRID = [10 ** (power / 2) for power in range(-16, 1)]
# Ranking the values needs less accuracy than the answer does.
_LOOSENESS = 10
# The path ends once the score is this share above its best. Less could be the scatter of a plateau.
_PAST_THE_BEST = 0.005
# Or once it has fallen to this share of its first value, which leaves nothing to gain.
_NEGLIGIBLE = 1e-3


def choose_on_path(
    whole: LogisticFit,
    search: AlphaSearch,
    splits: list[tuple[LogisticFit, StoredDesign]],
    method: str,
    progress: bool,
) -> tuple[list[float], AlphaCurve | None]:
    """Each split is a fit and the rows that score it. Leaves `whole` ready to start at the best."""
    design, k = whole.design, whole.n_outputs
    grid = design.read(grid_of(design, search, _RELATIVE_GRID))
    if not splits:
        alpha = grid[len(grid) * 2 // 3]
        warn(
            f"No class has a second example to hold out, so alpha was set to {alpha:.3g} without a "
            "search. Pass a number, or validation.",
            UserWarning,
        )
        return [alpha] * k, None
    scores, start = design.zeros(0, 1 if whole.coupled else k), None
    for alpha in tqdm(grid[::-1], "alpha", disable=not progress, leave=False, delay=2):
        total = design.zeros(scores.shape[1])
        for fit, held_out in splits:
            fit.solve([alpha] * k, _LOOSENESS)
            point = point_of(held_out, *(found := fit.coefficients()))
            total += loss_sums(held_out, point, whole.coupled, with_gradient=False)[1][: len(total)]
        scores = torch.cat([total[None] / sum(it.moments.weight for _, it in splits), scores])
        judged = scores if search.per_target else scores.mean(1, keepdim=True)
        past = judged[0] > (1 + _PAST_THE_BEST) * judged.amin(0)
        done = past | (judged[0] <= _NEGLIGIBLE * judged[-1])
        is_best, is_done = design.read(torch.stack([scores.mean(1).argmin() == 0, done.all()]))
        start = found if is_best else start
        if is_done:
            break
    if start is not None:
        whole.start_from(*start, like=splits[-1][0])
    curve = AlphaCurve(design.tensor(grid[-len(scores) :]), scores, method)
    return best_alphas(design, search, curve, k, _PAST_THE_BEST, len(scores) == len(grid))
