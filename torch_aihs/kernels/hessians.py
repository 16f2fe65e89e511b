"""The Hessians of a logistic loss's rows, with respect to their logits.

Each is diag(q), less qqᵀ/Σq for a softmax. The compiled kernel wants only a few entries of each q,
and torch's products want them all.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor


class Thinned(NamedTuple):
    """A sparse (rows, classes) matrix q. Row i has the entries starts[i] to starts[i + 1]."""

    starts: Tensor  # (rows + 1,) int64
    classes: Tensor  # (entries,) int64
    values: Tensor  # (entries,) float64
    is_softmax: bool

    def take(self, rows: slice) -> "Thinned":
        return self._replace(starts=self.starts[rows.start : rows.stop + 1])

    def written_out(self, n_classes: int) -> Tensor:
        first, last = self.starts[[0, -1]].tolist()
        q = self.values.new_zeros((len(self.starts) - 1, n_classes))
        rows = torch.repeat_interleave(self.starts.diff(), output_size=last - first)
        q[rows, self.classes[first:last]] = self.values[first:last]
        return q


class DenseHessian:
    """Every entry of q, of shape (rows, classes)."""

    def __init__(self, q: Tensor, is_softmax: bool) -> None:
        self.q = q
        self.is_softmax = is_softmax
        self._parts: dict[tuple[int, int], DenseHessian] = {}

    def take(self, rows: slice) -> "DenseHessian":
        """Return these rows. Each pass asks for the same, so they keep what they have found."""
        part = DenseHessian(self.q[rows], self.is_softmax)
        return self._parts.setdefault((rows.start, rows.stop), part)

    def written_out(self, n_classes: int) -> Tensor:
        return self.q

    def times(self, changes: Tensor) -> Tensor:
        """Multiply each row of `changes`, which are overwritten, by its Hessian."""
        if not self.is_softmax:
            return changes.mul_(self.q)
        top, of_top, of_others, inverse = self._top
        at_top = changes.gather(1, top)
        weighted = changes.mul_(self.q).scatter_(1, top, 0)
        # How far the mean change lies above that of the top class.
        above = (weighted.sum(1, keepdim=True) - of_others * at_top) * inverse
        return weighted.addcmul_(self.q, at_top + above, value=-1).scatter_(1, top, -of_top * above)

    def diagonal(self) -> Tensor:
        """Return the Hessians' diagonals, which are about p(1 − p), as a new matrix."""
        if not self.is_softmax:
            return self.q.clone()
        top, of_top, of_others, inverse = self._top
        complement = torch.addcmul(torch.ones_like(inverse), self.q, inverse, value=-1)
        return complement.mul_(self.q).scatter_(1, top, of_top * of_others * inverse)

    @functools.cached_property
    def _top(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each row's top class, its q, the sum of the others, and 1/Σq.

        With that class apart, nothing cancels as its probability nears 1.
        """
        of_top, top = self.q.max(1, keepdim=True)
        of_others = self.q.scatter(1, top, 0).sum(1, keepdim=True)
        total = of_top + of_others
        return top, of_top, of_others, total.reciprocal().where(total > 0, 0)


Hessian = Thinned | DenseHessian
