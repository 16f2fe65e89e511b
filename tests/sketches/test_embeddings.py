import numpy as np
import pytest
import scipy.stats
import torch

from tests.reference import F64, assert_near
from tests.sketches.test_contract import applied, matrix_of
from torch_aihs.sketches import Gaussian, SparseSign


def test_gaussian_entries_are_normal_whatever_the_blocks(force):
    x = torch.randn(300, 2, dtype=F64)
    whole = matrix_of(Gaussian(50), x)
    assert scipy.stats.kstest(whole.flatten() * 50**0.5, "norm").pvalue > 0.01
    force(block_values=1000)
    assert_near(matrix_of(Gaussian(50), x), whole, 1e-14)


@pytest.mark.parametrize(("size", "nonzeros", "count"), [(43, 8, 8), (40, 3, 3), (5, 8, 5)])
def test_each_column_of_a_sparse_sign_has_so_many_equal_entries(size, nonzeros, count):
    matrix = matrix_of(SparseSign(size, nonzeros=nonzeros), torch.randn(200, 2, dtype=F64))
    assert len(matrix) == size
    assert ((matrix != 0).sum(0) == count).all()
    np.testing.assert_allclose(matrix[matrix != 0].abs(), count**-0.5)


@pytest.mark.parametrize("kind", [Gaussian, SparseSign])
def test_rows_that_each_hold_a_direction_are_embedded(kind):
    """Marchenko and Pastur's edges. One collision would leave a CountSketch singular here."""
    x = torch.eye(3000, 100, dtype=F64)
    values = torch.linalg.svdvals(applied(kind(400), x, x[:, 0])[:, :100])
    assert values.min() == pytest.approx(0.5, abs=0.06)
    assert values.max() == pytest.approx(1.5, abs=0.06)
