"""A logistic regression layer that solves its own weights."""

from typing import NoReturn, Self

import torch

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.fitting.options import Alpha, Loss, Validation
from torch_aihs.inputs.arrays import ArrayLike
from torch_aihs.inputs.columns import Columns
from torch_aihs.kernels.modes import untraced
from torch_aihs.nn.head import Head
from torch_aihs.solvers import Solver


class AoptIHSLogistic(Head):
    """An `nn.Linear` whose weights minimise Σ wᵢ·loss(yᵢ, Wxᵢ + b) + (alpha/2)‖W‖².

    The loss is the cross-entropy of a softmax, or with one output or `multilabel`, of a sigmoid on
    each output. Calling the head gives logits. It has the parameters, initial values and
    `state_dict` of `nn.Linear`.

    Args:
        alpha: The penalty, which is scikit-learn's 1/C: a number, "auto" or an `AlphaSearch`. With
            `multilabel`, also one for each output.
        multilabel: Whether the outputs are labels that do not exclude each other.
        solver: `AoptIHS(tol=..., max_iter=...)`. `tol` is the objective's relative gap, by default
            1e-4 in float32 and 1e-10 in float64, and `max_iter` counts Newton's steps, 200 by
            default.

    Attributes:
        report: How the last fit went, or None before the first.
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        alpha: Alpha = 1.0,
        multilabel: bool = False,
        solver: Solver | None = None,
    ) -> None:
        loss = _loss_of(out_features, multilabel)
        super().__init__(in_features, out_features, bias, device, dtype, loss, alpha, solver)
        self.multilabel = multilabel

    @untraced
    def fit(
        self,
        x: ArrayLike,
        y: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        validation: Validation | None = None,
        groups: ArrayLike | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
        progress: bool = True,
    ) -> Self:
        """Solve for the weights afresh. A fit that fails leaves the head as it was.

        Args:
            x: Features of shape (..., in_features).
            y: Integer class indices of shape (...), or probabilities of shape (..., out_features).
                With one output, values from 0 to 1 of either shape.
            sample_weight: Non-negative weights of shape (...).
            validation: (x, y) or (x, y, sample_weight), on which to choose alpha. Without it, a
                tenth of each class is held out for the choice, and then all the rows are fitted.
            groups: A number or a name for each row, of shape (...). Rows that share one are held
                out together while alpha is chosen.
            process_group: The ranks among which the rows are shared. Every one must call `fit`.
            progress: Whether a fit that takes seconds may show a progress bar.
        """
        if y is None:
            raise TypeError(
                "y is missing. A logistic fit revisits its rows, so it cannot stream batches. Call "
                "fit(x, y), or LinearProbe(nn.Identity(), loss='logistic').fit(loader)."
            )
        loss = _loss_of(self.out_features, self.multilabel)
        ranks = Ranks(process_group)
        options = self._options(loss, self.alpha, validation, Columns.of(x, y), ranks, progress)
        self._fit_rows(x, y, sample_weight, groups, options)
        return self

    def predict_std(self, x: ArrayLike) -> NoReturn:
        """Refuse, since only a least-squares head that keeps its statistics has one."""
        raise ValueError(
            "A logistic head keeps no statistics, and its doubt is in its probabilities. For an "
            "amount's standard deviation, fit an AoptIHSLinear with fit([(x, y)])."
        )

    def extra_repr(self) -> str:
        text = super().extra_repr()
        return f"{text}, multilabel=True" if self.multilabel else text


def _loss_of(n_outputs: int, multilabel: bool) -> Loss:
    return Loss.SIGMOID if multilabel or n_outputs == 1 else Loss.SOFTMAX
