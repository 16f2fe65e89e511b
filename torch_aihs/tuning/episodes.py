"""What "auto" chooses for each of a batch of small classification problems with the same labels.

It is the search of `decomposed.py` with every row or group left out in turn, for all at once.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.evaluation import metrics
from torch_aihs.evaluation.groups import Groups
from torch_aihs.kernels.transfer import sent, to_device, to_host
from torch_aihs.tuning.bulk import Bulk
from torch_aihs.tuning.decomposed import FIRST_DECADES, GAP
from torch_aihs.tuning.grid import NULL, lattices_of, smaller_gram
from torch_aihs.tuning.rule import DEFAULT_SHARE, is_below_chance, is_falling_at_bottom, ridge_rule
from torch_aihs.tuning.scoring import Scores, with_unit_rows
from torch_aihs.tuning.trial import MOST_CONDITION


class Chosen(NamedTuple):
    """One problem's choice.

    Attributes:
        left_out: Each row's scores at that alpha, on the host.
        is_settled: False where a search of that problem alone would look further, or warn.
    """

    alpha: float
    grid: list[float]
    scores: Scores
    left_out: Tensor
    is_settled: bool


class Episodes:
    """`x` is finite, and has shape (problems, rows, features).

    Attributes:
        lattices: Each problem's default values of alpha.
    """

    def __init__(self, x: Tensor, n_classes: int) -> None:
        self._x = x
        self._n_classes = n_classes
        x = x.to(torch.float64, copy=True)
        x -= x[:, :1].clone()  # first, so that a constant column becomes exactly zero
        x -= x.mean(1, keepdim=True)
        values, vectors = torch.linalg.eigh(smaller_gram(x))
        self._values = values.where(values > NULL * values[:, -1:], 0)
        if x.shape[1] >= x.shape[2]:
            vectors = x @ (vectors * self._values.rsqrt().nan_to_num(posinf=0)[:, None])
        self._vectors = vectors
        squares = torch.linalg.vector_norm(x, dim=1).square()
        squares, self._host_values = to_host(squares, values)
        self.lattices = lattices_of(x, squares, self._host_values, n_classes)

    def ridge_choices(self, labels: Tensor, groups: Groups) -> list[Chosen]:
        """Return each problem's choice. Some class must have two examples."""
        n, k = len(labels), self._n_classes
        grids = [lattice.values(FIRST_DECADES) for lattice in self.lattices]
        longest = max(map(len, grids))
        padded = [grid + grid[-1:] * (longest - len(grid)) for grid in grids]
        device = self._values.device
        (alphas,) = to_device(device, torch.tensor(padded, dtype=torch.float64, device="cpu"))
        y = (sent(labels, device) == torch.arange(k, device=device)[:, None]).double()
        mean = y.mean(1, keepdim=True)

        outputs = self._left_out(y - mean, alphas, groups)
        correlations, losses = to_host(*self._scores(outputs, y - mean))
        all_scores = [
            Scores.of_share(correlation[: len(grid)], loss[: len(grid)])
            for grid, correlation, loss in zip(grids, correlations, losses, strict=True)
        ]
        best = [
            int(ridge_rule(k, lattice.unit, n, n * k, are_classes=True).best(grid, scores))
            for lattice, grid, scores in zip(self.lattices, grids, all_scores, strict=True)
        ]
        places = sent(torch.tensor([range(len(best)), best], device="cpu"), device)
        left_out = (outputs[places[0], :, places[1]] + mean).mT.cpu()
        return [
            Chosen(grid[at], grid, scores, own, self._is_settled(number, grid, scores, at, groups))
            for number, (grid, scores, at, own) in enumerate(
                zip(grids, all_scores, best, left_out, strict=True)
            )
        ]

    def default_alphas(self, share: float = DEFAULT_SHARE) -> list[float]:
        return [share * lattice.unit for lattice in self.lattices]

    def _left_out(self, y: Tensor, alphas: Tensor, groups: Groups) -> Tensor:
        """Return the centred scores, of shape (problems, classes, alphas, rows).

        Leaving a row out makes its class rarer, which a new row would not do, so that is undone.
        """
        k, n = y.shape
        vectors = self._vectors
        filters = self._values[:, None] / (self._values[:, None] + alphas[..., None])
        filtered = (filters[:, None] * (y @ vectors)[:, :, None]).flatten(1, 2)
        misfits = (filtered @ vectors.mT).unflatten(1, (k, -1)).sub_(y[:, None])

        in_groups = []
        for rows in groups.batches(groups.sizes > 1, n // alphas.shape[1]):
            rows = sent(rows, y.device)
            size = rows.shape[1]
            own = vectors[:, None, rows]  # (problems, 1, groups, size, eigenvalues)
            hats = (own * filters[:, :, None, None]) @ own.mT + 1 / n
            slack = torch.eye(size, dtype=y.dtype, device=y.device) - hats
            solved = torch.linalg.solve_ex(slack, misfits[..., rows].movedim(1, -1)).result
            targets = y[:, rows] + y[:, rows].sum(2, keepdim=True) / (n - size)
            in_groups.append((rows, solved.movedim(-1, 1) + targets[:, None]))

        slack = 1 - 1 / n - filters @ vectors.square().mT
        outputs = torch.addcdiv(y[:, None] * (n / (n - 1)), misfits, slack[:, None], out=misfits)
        for rows, own in in_groups:
            outputs[..., rows] = own
        return outputs

    def _scores(self, outputs: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the pooled correlation and each class's squared error, at each alpha."""
        k, n = y.shape
        shares = y.new_ones(len(outputs), n) if k > 2 else Bulk.of_each(self._x).says(self._x)
        shares = (shares / shares.sum(1, keepdim=True))[:, None].expand(-1, k, -1)
        weights = torch.stack([shares, shares * y], dim=2)
        of_y, of_y_squared = (weights * y[:, None]).sum(3, keepdim=True).unbind(2)

        def means_of(scores: Tensor) -> Tensor:
            """Return what `metrics.correlation_sums` would, with the classes last."""
            of_scores, of_products = (weights @ scores.mT).unbind(2)
            of_squares = (weights[:, :, :1] @ scores.square().mT)[:, :, 0]
            means = of_y, of_scores, of_y_squared, of_squares, of_products
            return torch.stack(torch.broadcast_tensors(*means)).mT

        means = means_of(outputs)
        loss = means[2] + means[3] - 2 * means[4]
        if k > 2:
            means = means_of(with_unit_rows(outputs, dim=1))
        return metrics.correlation(means, pooled=True), loss

    def _is_settled(
        self, number: int, grid: list[float], scores: Scores, best: int, groups: Groups
    ) -> bool:
        _, n, d = self._x.shape
        values = self._host_values[number, -(n - 1) :].tolist()  # centring takes one away
        if values[0] < grid[0] / GAP or values[-1] > MOST_CONDITION * (values[0] + grid[0]):
            return False
        shown = scores.shown[:, 0].tolist()
        if groups.are_rows and is_below_chance(min(shown), n, self._n_classes, d):
            return False
        has_scores = 0 not in shown and bool(scores.loss.isfinite().all())
        return has_scores and not is_falling_at_bottom([best], scores, per_target=False)
