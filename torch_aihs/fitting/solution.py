"""What a fit gives back."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_aihs.display.table import Row, facts_as_html
from torch_aihs.inputs.arrays import ArrayLike, as_features
from torch_aihs.inputs.columns import Names, matched
from torch_aihs.solvers.report import Report


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """What `lstsq` returns.

    Attributes:
        coef: Of shape (..., d) for a vector target, or (..., d, k).
        intercept: Of shape (...) or (..., k). Zero without `fit_intercept`.
        report: How the fit went. For a batch it is the worst problem's, with every one's error.
        reports: For a batch, each problem's own, in the order of the flattened batch.
    """

    coef: Tensor
    intercept: Tensor
    report: Report
    reports: Sequence[Report] = dataclasses.field(default=(), repr=False)
    _is_vector: bool = dataclasses.field(default=False, repr=False)
    _columns: Names = dataclasses.field(default=None, repr=False)

    def predict(self, x: ArrayLike, *, by_band: bool = False) -> Tensor:
        """Predict (..., n) or (..., n, k) from x of shape (..., n, d), or a frame by its names.

        With `by_band`, a new first axis has each band's part. With the intercept, they sum to the
        prediction.
        """
        if by_band and not self.report.bands:
            raise ValueError("The fit had no bands. Fit with alpha=AlphaSearch(bands=widths).")
        coef = self.coef[..., None] if self._is_vector else self.coef
        intercept = self.intercept[..., None] if self._is_vector else self.intercept
        x = as_features(matched("x", self._columns, x))
        if x.ndim < 2 or x.shape[-1] != coef.shape[-2]:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but the fit had {coef.shape[-2]} features. Give it "
                f"shape (..., rows, {coef.shape[-2]})."
            )
        x = x.to(coef)
        if by_band:
            widths = list(self.report.bands)
            bands = zip(x.split(widths, -1), coef.split(widths, -2), strict=True)
            values = torch.stack([columns @ weights for columns, weights in bands])
        else:
            values = x @ coef + intercept[..., None, :]
        return values[..., 0] if self._is_vector else values

    def _repr_html_(self) -> str:
        tensors = {"coef": self.coef, "intercept": self.intercept}
        facts: Row = {
            name: f"shape {tuple(own.shape)}, {own.dtype}, on {own.device}"
            for name, own in tensors.items()
        }
        return facts_as_html(facts | self.report._facts())


def without_target_axis(solution: Solution) -> Solution:
    """Return the solution for a y that was a vector."""
    coef = solution.coef[..., 0]
    return Solution(coef, solution.intercept[..., 0], solution.report, solution.reports, True)
