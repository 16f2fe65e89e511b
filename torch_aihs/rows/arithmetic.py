"""How a design's passes multiply X, and what rounding that leaves."""

from typing import NamedTuple

import torch

from torch_aihs.kernels import drift, native
from torch_aihs.kernels.block import GRAM_ROWS
from torch_aihs.kernels.precision import uses_tf32
from torch_aihs.rows.centring import Centring
from torch_aihs.rows.design import Rounding
from torch_aihs.rows.source import Source, stored_as

# The most that X's means may enlarge the rounding of a pass that multiplies X as it is stored.
_MOST_OFFSET = {torch.float32: 4, torch.float64: 1}
# A GPU adds a Gram matrix's terms one after another, where a CPU's library takes them in panels.
_GPU_GRAM_NOISE = 6 * torch.finfo(torch.float32).eps


class Arithmetic(NamedTuple):
    source: Source
    centring: Centring
    may_skip_centring: bool

    @property
    def is_as_stored(self) -> bool:
        """True if the passes multiply X as it is stored, and centre afterwards."""
        may_be = self.may_skip_centring and self.source.can_multiply_stored
        return may_be and self.centring.offset <= _MOST_OFFSET[self.source.dtype]

    @property
    def is_in_half(self) -> bool:
        """True if they do so in half precision, on tensor cores."""
        return self.is_as_stored and stored_as(self.source.data.x) != self.source.dtype

    @property
    def has_half_scatter(self) -> bool:
        """True if XᵀX is formed that way too, unless `in_16_bits` asks for a centred copy."""
        return self.is_in_half and self.source.data.weight is None

    @property
    def has_16_bits(self) -> bool:
        """True if XᵀX is quicker from rounded factors."""
        source = self.source
        can_round = source.dtype == torch.float32 and native.has_16_bit_products(source.device)
        return can_round and not self.has_half_scatter

    @property
    def has_drifting_scatter(self) -> bool:
        """True if tensor cores form XᵀX from long sums. That of `in_16_bits` has shorter ones."""
        return self.has_half_scatter or uses_tf32(self.source.dtype, self.source.device)

    @property
    def has_biased_gradient(self) -> bool:
        """True if tensor cores sum uncentred rows, whose losses `residual_sums` then measures."""
        return self.is_in_half or (
            self.is_as_stored and uses_tf32(self.source.dtype, self.source.device)
        )

    @property
    def gradient_eps(self) -> float:
        """The relative rounding of a gradient's terms, beyond what is measured."""
        return (self._replace(may_skip_centring=False) if self.has_biased_gradient else self).eps

    @property
    def eps(self) -> float:
        """The relative rounding of a pass."""
        source = self.source
        x = source.data.x
        eps = torch.finfo(source.dtype).eps
        if self.is_in_half or uses_tf32(source.dtype, source.device):
            factors = x.dtype if self.is_in_half else source.dtype
            eps = max(eps, drift.pass_rounding(factors, x.shape[1], source.data.n_targets))
        return eps * self.centring.offset if self.is_as_stored else eps

    def scatter_rounding(self, in_16_bits: bool, has_all_rows: bool) -> Rounding:
        """Say what rounding leaves in the Gram matrix of all the rows, or of a sketch."""
        dtype = self.source.dtype
        if in_16_bits and dtype == torch.float32:
            return Rounding(torch.bfloat16)
        if has_all_rows and self.has_half_scatter:
            most = drift.drift(self.source.data.x.dtype, drift.LONGEST_SUM)
            return Rounding(dtype, self.centring.offset**2 * drift.UNEVEN_IN_GRAM * most, most)
        if uses_tf32(dtype, self.source.device):
            return Rounding(dtype, drift.UNEVEN_IN_GRAM * drift.drift(dtype, GRAM_ROWS))
        if dtype == torch.float32 and self.source.device.type != "cpu":
            return Rounding(dtype, _GPU_GRAM_NOISE)
        return Rounding(dtype)
