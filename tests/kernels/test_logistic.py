"""The logistic passes, against torch's autograd in float64."""

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, one_hot

from tests.kernels.test_passes import BF16, CPU, F32, F64, assert_close, zeros
from torch_aihs.kernels import passes_on
from torch_aihs.kernels.block import Block
from torch_aihs.kernels.hessians import DenseHessian, Thinned

SHAPES = [(1, 1, 2), (77, 5, 1), (300, 17, 3), (1100, 70, 13), (9, 260, 40)]


pytestmark = pytest.mark.usefixtures("backend")


def make(n, d, k, stored, dtype, soft=False):
    x, weight = (
        (torch.randn(n, d) + 3).to(stored),
        torch.rand(n, dtype=F64) * (torch.arange(n) != 4),
    )
    y = torch.rand(n, k, dtype=F64).softmax(1) if soft else torch.randint(k, (n,))
    block = Block(x, y, weight, zeros(d) + 3, zeros(k), dtype)
    return block, torch.randn(k, d, dtype=F64) / d**0.5, torch.randn(k, dtype=F64)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("stored", "dtype", "soft"), [(F32, F32, 0), (BF16, F32, 1), (F64, F64, 1)]
)
@pytest.mark.parametrize("is_softmax", [False, True])
def test_loss_gradient_and_curvature(shape, stored, dtype, soft, is_softmax):
    (block, coef, offset), (n, d, k) = make(*shape, stored, dtype, soft), shape
    products, sums, curvature = zeros(k, d), zeros(3, k), torch.empty(n, k, dtype=dtype)
    passes_on(CPU).logistic(block, is_softmax, coef, offset, products, sums, curvature, 0.25)

    y = block.y if soft else one_hot(block.y, k).double()
    logits = (block.x.double() - 3) @ coef.requires_grad_().T + offset.requires_grad_()
    loss = cross_entropy if is_softmax else binary_cross_entropy_with_logits
    losses = block.weight @ loss(logits, y, reduction="none").view(n, -1)
    losses.sum().backward()
    leant = 0.75 * (logits.softmax(1) if is_softmax else logits.sigmoid()) + 0.25 * y
    leant = (leant if is_softmax else leant * (1 - leant)) * (block.weight[:, None] > 0)
    found = -products, -sums[0], sums[1, : len(losses)], curvature
    for ours, theirs in zip(found, (coef.grad, offset.grad, losses, leant), strict=True):
        tolerance = 200 * torch.finfo(dtype).eps * max(theirs.abs().max().item(), 1)
        torch.testing.assert_close(ours.double(), theirs, rtol=0, atol=tolerance)


@pytest.mark.parametrize("is_softmax", [False, True])
@pytest.mark.parametrize(("margin", "expected"), [(40, 4.248354e-18), (-1e30, 1e30)])
def test_a_tiny_or_huge_loss_keeps_its_digits(is_softmax, margin, expected):
    k, sums = 1 + is_softmax, zeros(3, 1 + is_softmax)
    block = Block(torch.zeros(1, 1), torch.zeros(1).long(), None, zeros(1), zeros(k), F32)
    passes_on(CPU).logistic(
        block, is_softmax, zeros(k, 1), torch.tensor([margin, 0.0][:k]).double(), None, sums
    )
    assert sums[:2, 0].tolist() == pytest.approx([min(expected, 1), expected], rel=1e-5, abs=0)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("stored", "dtype"), [(F32, F32), (BF16, F32), (F64, F64)])
@pytest.mark.parametrize("is_softmax", [False, True])
def test_the_thinned_product_is_that_of_its_matrix(shape, stored, dtype, is_softmax):
    (block, coef, offset), (n, d, k) = make(*shape, stored, dtype), shape
    q = torch.rand(n + 2, k, dtype=F64) * (torch.rand(n + 2, k) < torch.rand(n + 2, 1))
    starts = torch.cat([torch.zeros(1).long(), q.count_nonzero(1).cumsum(0)])
    hessian = Thinned(starts, q.nonzero()[:, 1], q[q > 0], is_softmax).take(slice(1, n + 1))
    products, sums = zeros(k, d) + 1, zeros(k) + 1
    passes_on(CPU).hessian(block._replace(y=None), hessian, coef, offset, products, sums)

    q, x = q[1:-1], block.x.double() - 3
    outer = q[:, :, None] * q[:, None] / q.sum(1).clamp(min=1e-300)[:, None, None]
    matrices = block.weight[:, None, None] * (q.diag_embed() - is_softmax * outer)
    image = (matrices @ (x @ coef.T + offset)[..., None])[..., 0]
    assert_close(products, 1 + image.T @ x, dtype)
    assert_close(sums, 1 + image.sum(0), dtype)


def test_a_sure_row_keeps_the_digits_of_its_curvature():
    hessian = DenseHessian(torch.tensor([[1e-12, 1.0, 3e-12]]), is_softmax=True)
    found = hessian.times(torch.tensor([[1.0, 3.0, 2.0]]))
    assert found[0].tolist() == pytest.approx([-2e-12, 5e-12, -3e-12], rel=1e-5, abs=0)
    assert hessian.diagonal()[0].tolist() == pytest.approx([1e-12, 4e-12, 3e-12], rel=1e-5, abs=0)


def test_entries_out_of_range_touch_nothing(backend):
    if backend == "torch":
        pytest.skip("torch checks its own indices")
    (block, coef, offset), products = make(5, 9, 2, F32, F32), zeros(2, 9)
    starts, classes = torch.tensor([-5, 0, 1, 2, 6, 2**60]), torch.tensor([2, -1, 0, 1, 0, 1])
    passes_on(CPU).hessian(
        block, Thinned(starts, classes, zeros(6) + 1, False), coef, offset, products, zeros(2)
    )
    assert not products.any()
