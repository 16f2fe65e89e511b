"""The design: the centred, weighted matrix [X Y], whether or not its rows are still at hand."""

import abc
import functools
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.kernels.transfer import to_device, to_host


class Moments(NamedTuple):
    """Weighted moments, in float64. Without an intercept the means count as zero."""

    weight: Tensor
    x_mean: Tensor
    y_mean: Tensor
    x_squares: Tensor  # the diagonal of XᵀX, after centring
    y_squares: Tensor

    def squares(self) -> Tensor:
        """Of each column of [X 1 Y]."""
        return torch.cat([self.x_squares, self.weight[None], self.y_squares])


class Scatter(NamedTuple):
    """XᵀX and XᵀY of all the rows or of a sketch, centred and weighted, in float64."""

    xx: Tensor
    xy: Tensor


class Rounding(NamedTuple):
    """What rounding leaves in a Gram matrix."""

    products: torch.dtype  # that its factors were rounded to
    noise: float = 0.0  # in each entry of a unit diagonal, if that is more than the dtype's epsilon
    drift: float = 0.0  # the most that all entries lost alike, before they were centred


IN_FLOAT64 = Rounding(torch.float64)


class Design(abc.ABC):
    """Everything that goes in or out is float64. Coefficients have shape (features, targets)."""

    n_rows: int  # over all ranks, with a positive weight
    n_features: int
    n_targets: int
    fit_intercept: bool
    dtype: torch.dtype  # of the answer, which sets the accuracy to aim for
    device: torch.device  # of the float64 algebra
    ranks: Ranks

    @property
    @abc.abstractmethod
    def moments(self) -> Moments: ...

    @property
    def host_moments(self) -> Moments:
        """A copy on which decisions cost a device nothing."""
        return Moments(*to_host(*self.moments))

    @abc.abstractmethod
    def scatter(self) -> Scatter:
        """Of all the rows, from products in the precision of this view."""

    @property
    def most_independent_rows(self) -> int:
        """Centred rows sum to zero, which makes one of them depend on the others."""
        return self.n_rows - 1 if self.fit_intercept else self.n_rows

    @property
    def n_effective(self) -> float:
        """Kish's count of the equally weighted rows that would tell as much."""
        return self.n_rows

    def has_classes(self) -> bool:
        """Whether every target holds only 0 and 1, or only −1 and 1."""
        return False

    @property
    def is_on_host(self) -> bool:
        """Whether the CPU multiplies the rows."""
        return self.device.type == "cpu"

    def in_float64(self) -> Self:
        """A view of the same rows whose passes run in float64. Itself, if they already do."""
        return self

    def read(self, tensor: Tensor) -> Any:
        """Python numbers that are safe to branch on, though each rank may round differently."""
        return self.ranks.first(tensor).tolist()

    def agreed(self, tensor: Tensor) -> Tensor:
        """The first rank's tensor, so that every rank goes on from the same."""
        return self.ranks.first(tensor)

    def term_norms(self, coef: Tensor) -> Tensor:
        """What ‖XW‖ would be if no terms cancelled, which is the scale of its rounding."""
        return (self._column_norms * coef).norm(dim=0)

    @functools.cached_property
    def _column_norms(self) -> Tensor:
        return self.moments.x_squares.sqrt()[:, None]

    def intercept(self, coef: Tensor) -> Tensor:
        return torch.addmv(self.moments.y_mean, coef.T, self.moments.x_mean, alpha=-1)

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def tensor(self, values: list[float] | list[int]) -> Tensor:
        return to_device(self.device, torch.tensor(values, dtype=torch.float64, device="cpu"))[0]
