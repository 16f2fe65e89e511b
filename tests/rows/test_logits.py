"""The logits are watched in blocks, and a row counts in whichever block it lies."""

import pytest
import torch

from tests.reference import F64
from torch_aihs.inputs.data import check_data
from torch_aihs.kernels.hessians import Thinned
from torch_aihs.rows import logits
from torch_aihs.rows.stored import StoredDesign

N, D, K = 50, 4, 3


@pytest.mark.parametrize("long_row", [0, 24, N - 1])
def test_the_largest_slide_is_found_in_any_block(force, long_row):
    force(cpu_cached_values=6 * K)
    x = torch.randn(N, D, dtype=F64)
    x[long_row] *= 100
    design = StoredDesign(check_data(x, torch.rand(N, K, dtype=F64), None), F64, False)
    direction = torch.cat([torch.randn(D, K, dtype=F64), torch.zeros(1, K, dtype=F64)])
    chances = torch.randn(N, K, dtype=F64).softmax(1)
    hessian = Thinned(K * torch.arange(N + 1), torch.arange(K).repeat(N), chances.flatten(), True)
    changes = x @ direction[:-1]
    slides = (chances * changes).sum(1, keepdim=True) - changes

    bars = torch.zeros(N, dtype=F64)
    found = logits.largest_slide(design, direction, hessian, bars)
    assert found == pytest.approx(float(slides[long_row].max()))

    bars[long_row] = torch.inf
    slides[long_row] = 0
    found = logits.largest_slide(design, direction, hessian, bars)
    assert found == pytest.approx(float(slides.max()))
