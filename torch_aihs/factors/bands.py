"""The spectrum of X once each band of its columns has been given a weight.

A penalty of alpha/γ on a band is one of alpha on that band times √γ.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_aihs.factors.spectrum import DualSpectrum, PrimalSpectrum, Spectrum
from torch_aihs.kernels.dual import DenseDualForm, DualForm
from torch_aihs.rows.design import Design
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.rows.wide import dual_form


class Weighting(NamedTuple):
    """Each band's number of columns, and its γ."""

    widths: tuple[int, ...]
    gammas: tuple[float, ...]

    def of_columns(self) -> Tensor:
        gammas = torch.tensor(self.gammas, dtype=torch.float64, device="cpu")
        return gammas.repeat_interleave(torch.tensor(self.widths, device="cpu"))


def weighted_spectrum(design: Design, weighting: Weighting) -> Spectrum:
    """Return a spectrum whose weights and predictions are for the columns as they are stored."""
    gammas = weighting.of_columns()
    if not (isinstance(design, StoredDesign) and design.is_wide):
        return PrimalSpectrum(design, design.scatter().xx, gammas.sqrt())
    whole = dual_form(design)
    assert isinstance(whole, DenseDualForm)
    form = _WeightedForm(whole, weighting, gammas.to(design.device)[:, None])
    return DualSpectrum(design, form, *torch.linalg.eigh(form.kernel))


class _WeightedForm(DualForm):
    """Its kernel is Σγᵢ·XᵢXᵢᵀ, and its products are with XΓ."""

    def __init__(self, whole: DenseDualForm, weighting: Weighting, gammas: Tensor) -> None:
        super().__init__(whole.root, whole.is_centred)
        self._whole = whole
        self._weighting = weighting
        self._gammas = gammas

    def times(self, coef: Tensor) -> Tensor:
        return self._whole.times(self._gammas * coef)

    def transposed(self, values: Tensor) -> Tensor:
        return self._whole.transposed(values).mul_(self._gammas)

    def written_out(self) -> Tensor:
        return self._whole.x * self._gammas.T

    def _products(self, dtype: torch.dtype) -> Tensor:
        kernels = self._whole.products_by_band(self._weighting.widths)
        total = torch.zeros_like(kernels[0])
        for kernel, gamma in zip(kernels, self._weighting.gammas, strict=True):
            total.add_(kernel, alpha=gamma)
        return total.to(dtype)
