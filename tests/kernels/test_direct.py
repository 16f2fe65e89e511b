"""The compiled solver of small problems against its twin, and the class sums."""

import pytest
import torch

from tests.kernels.test_passes import F32, F64, PRECISIONS, assert_close, exact, make_block, zeros
from torch_aihs.kernels import passes_on
from torch_aihs.kernels.direct import direct, direct_twin, empty_answers
from torch_aihs.kernels.system import Problems

SHAPES = [(3, 2, 1, 1), (2, 2, 9, 1), (5, 25, 67, 5), (70, 37, 17, 19), (2, 49, 35, 7)]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("plain", [False, True])
def test_direct_matches_the_twin(compiled, shape, dtype, plain):
    count, n, d, k = shape
    block = make_block(count * n, d, k, dtype, labels=not plain, weighted=not plain)
    rows = (None if it is None else it.unflatten(0, (count, n)) for it in block[:3])
    problems = Problems(*rows, k, 0.5, not plain, dtype)
    direct(problems, ours := empty_answers(problems))
    direct_twin(problems, theirs := empty_answers(problems))
    assert_close(ours.coef, theirs.coef, dtype)
    assert_close(ours.intercept + 10, theirs.intercept + 10, dtype)
    torch.testing.assert_close(ours.errors, theirs.errors, rtol=0.01, atol=1e-12)


@pytest.mark.parametrize(("stored", "working"), PRECISIONS)
@pytest.mark.parametrize("shape", [(0, 5, 2), (7, 3, 40), (3000, 47, 11)], ids=str)
def test_class_sums_are_the_products_with_one_hot_rows(backend, shape, stored, working):
    _, d, k = shape
    block = make_block(*shape, stored, working, labels=True, weighted=stored == F32)
    rows = exact(block)._replace(y_shift=zeros(k)).augmented()
    passes_on(block.x.device).class_sums(block, sums := zeros(k, d + 1))
    assert_close(sums, rows[:, d + 1 :].T @ rows[:, : d + 1], working)
