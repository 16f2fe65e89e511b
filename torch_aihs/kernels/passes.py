"""The passes that a machine must be able to make over a block of rows.

X and Y stand for the block's values less their shifts. Sums are float64, and are added to.
"""

import abc

import torch
from torch import Tensor

from torch_aihs.kernels import native
from torch_aihs.kernels.block import Block, Mixture
from torch_aihs.kernels.hessians import Hessian

_PADDING = 16  # kGramPadding in csrc/gram.h


def padded_shape(n_features: int, n_targets: int) -> tuple[int, int]:
    height = n_features + 1
    width = height + n_targets
    return height + -height % _PADDING, width + -width % _PADDING


def zero_products(n_features: int, n_targets: int, device: torch.device) -> Tensor:
    """Return the accumulator that `gram` adds to. The products lie in its top left corner."""
    return native.empty(padded_shape(n_features, n_targets), torch.float64, device).zero_()


class Passes(abc.ABC):
    @abc.abstractmethod
    def moments(
        self, block: Block, sums: Tensor, scale: Tensor | None = None, norms: Tensor | None = None
    ) -> None:
        """Add the weighted sums and squares of the columns of [X 1 Y] to `sums`, (2, width).

        With `scale`, also write each row's weight · ‖x · scale‖² to `norms`.
        """

    @abc.abstractmethod
    def gram(
        self,
        block: Block,
        products: Tensor,
        sums: Tensor,
        mixture: Mixture | None = None,
        in_16_bits: bool = False,
    ) -> None:
        """Add [X 1]ᵀ[X 1 Y], of the rows or of their sketch, to `products`, and moments to `sums`.

        `in_16_bits` allows float32 products, though not the moments, to round their factors.
        """

    @abc.abstractmethod
    def class_sums(self, block: Block, sums: Tensor) -> None:
        """Add each row of weight · [X 1] to its class's row of `sums`."""

    @abc.abstractmethod
    def fused(
        self,
        block: Block,
        coef: Tensor,
        offset: Tensor,
        products: Tensor | None = None,
        sums: Tensor | None = None,
        fitted: Tensor | None = None,
        checks: Tensor | None = None,
    ) -> None:
        """Form F = X · coefᵀ + offset and R = Y − F, for coef of shape (k, d). With no Y, R = −F.

        Adds (weight · R)ᵀX to `products`, (k, d). Adds the weighted column sums of R, R² and F² to
        `sums`, (3, k). Writes F to `fitted`. An output that is None costs nothing.
        `checks` gets the products of `drift.checked_columns` again, centred before they are formed.
        """

    @abc.abstractmethod
    def logistic(
        self,
        block: Block,
        is_softmax: bool,
        coef: Tensor,
        offset: Tensor,
        products: Tensor | None,
        sums: Tensor,
        curvature: Tensor | None = None,
        damping: float = 0.0,
    ) -> None:
        """Form P from the logits X · coefᵀ + offset, by softmax or by sigmoid. Y has no shift.

        Adds (weight · (Y − P))ᵀX to `products`, (k, d). Adds the weighted sums of Y − P and of the
        loss to the first two rows of `sums`, (3, k); a softmax's loss goes in column 0. With
        Q = P + damping · (Y − P), writes a softmax's Q or a sigmoid's Q(1 − Q) to `curvature`, and
        zeros for the rows of weight zero.
        """

    @abc.abstractmethod
    def hessian(
        self,
        block: Block,
        hessian: Hessian,
        coef: Tensor,
        offset: Tensor,
        products: Tensor,
        sums: Tensor,
    ) -> None:
        """Form F = X · coefᵀ + offset, and multiply each of its rows by its weight and Hessian.

        With R the result, adds RᵀX to `products`, (k, d), and R's column sums to `sums`.
        """

    @abc.abstractmethod
    def mix(self, block: Block, mixture: Mixture | None = None) -> Tensor:
        """Return S · √weight · [X 1 Y], for the sparse S that `mixture` describes, or for S = I."""
