"""Each backend's passes against torch's in float64, and those against the formulas."""

import pytest
import torch

from torch_aihs.kernels import passes_on
from torch_aihs.kernels.block import Block, Mixture
from torch_aihs.kernels.native import has_16_bit_products, has_bfloat16
from torch_aihs.kernels.passes import zero_products
from torch_aihs.kernels.portable import TorchPasses

F16, BF16, F32, F64 = torch.float16, torch.bfloat16, torch.float32, torch.float64
CPU = torch.device("cpu")
IN_TORCH = TorchPasses()
SHAPES = [(1, 1, 1), (7, 3, 2), (33, 16, 5), (257, 17, 6), (300, 47, 11), (9001, 49, 1)]
SHAPES += [(1030, 130, 37), (515, 707, 3), (0, 5, 2)]
PRECISIONS = [(F32, F32), (F64, F64), (F32, F64), (F16, F32), (BF16, F32)]


def zeros(*shape):
    return torch.zeros(shape, dtype=F64)


def make_block(n, d, k, stored=F32, working=F32, labels=False, weighted=True):
    # NaN around the rows shows any read outside them.
    x = torch.full((n, d + 3), torch.nan, dtype=stored)[:, 1 : d + 1]
    x.copy_(torch.randn(n, d, dtype=F64) + 2)
    y = torch.randint(k, (n,)) if labels else torch.randn(n, k, dtype=F64)
    weight = torch.rand(n, dtype=F64) * (torch.arange(n) % 5 != 3) if weighted else None
    return Block(x, y, weight, (torch.randn(d) / 4 + 2).double(), torch.rand(k).double(), working)


@pytest.fixture(
    params=[(shape, precision) for shape in SHAPES for precision in PRECISIONS], ids=str
)
def block(request):
    shape, precision = request.param
    case = request.param_index
    made = make_block(*shape, *precision, labels=case % 2 == 1, weighted=case % 3 != 1)
    return made._replace(as_stored=precision[0] == precision[1] and case % 4 < 2)


def exact(block):
    return block._replace(dtype=F64, as_stored=False)


def assert_close(actual, expected, dtype):
    scale = float(expected.abs().max()) if expected.numel() else 0
    tolerance = 32 * torch.finfo(dtype).eps * scale
    torch.testing.assert_close(actual.double(), expected.double(), rtol=0, atol=tolerance)


def random_mixture(n):
    return Mixture(
        torch.randint(n, (n // 2 + 1, 3)),
        torch.tensor([-1.0, 0, 4], dtype=F64)[torch.randint(3, (n // 2 + 1, 3))],
    )


def run_fused(kernel, block, coef, offset):
    k, d = coef.shape
    outputs = zeros(k, d), zeros(3, k), torch.zeros(len(block.x), k, dtype=block.dtype)
    kernel(block, coef, offset, *outputs)
    return outputs


def test_moments_match_float64(backend, block):
    scale = torch.rand(block.n_features, dtype=F64)
    ours, theirs = ((zeros(2, block.width), zeros(len(block.x))) for _ in range(2))
    passes_on(CPU).moments(block, ours[0], scale, ours[1])
    IN_TORCH.moments(exact(block), theirs[0], scale, theirs[1])
    for actual, expected in zip(ours, theirs, strict=True):
        assert_close(actual, expected, block.dtype)


@pytest.mark.parametrize("sketched", [False, True])
def test_gram_matches_float64_and_accumulates(backend, block, sketched):
    d, k = block.n_features, block.n_targets
    mixture = random_mixture(len(block.x)) if sketched and len(block.x) else None
    ours, theirs = ((zero_products(d, k, CPU), zeros(2, block.width)) for _ in range(2))
    for _ in range(2):
        passes_on(CPU).gram(block, *ours, mixture)
        IN_TORCH.gram(exact(block), *theirs, mixture)
    corner = (slice(d + 1), slice(block.width))
    assert_close(ours[0][corner], theirs[0][corner], block.dtype)
    assert_close(ours[1], theirs[1], block.dtype)


@pytest.mark.parametrize("shape", SHAPES)
def test_16_bits_round_the_products_but_not_the_moments(compiled, shape):
    if not has_16_bit_products(CPU):
        pytest.skip(f"the {compiled} kernels have no 16-bit products on this CPU")
    block = make_block(*shape)
    block.x[::97] *= 1000 ** torch.rand(shape[1])  # a panel's scale must follow its own rows
    products, sums = zero_products(*shape[1:], CPU), zeros(2, block.width)
    passes_on(CPU).gram(block, products, sums, in_16_bits=True)
    rows, height = exact(block).augmented(), shape[1] + 1
    assert_close(sums[1], rows.square().sum(0), F32)
    bound = 1.01 * torch.finfo(BF16).eps * rows[:, :height].abs().T @ rows.abs()
    if not has_bfloat16(CPU):  # each of 1024 integers is off by up to a half, in a norm of 32,000
        bound = 1024**0.5 / 32_000 * rows[:, :height].norm(dim=0).outer(rows.norm(dim=0))
    assert ((products[:height, : block.width] - rows[:, :height].T @ rows).abs() <= bound).all()


def test_mix_matches_float64(backend, block):
    mixture = (
        random_mixture(len(block.x)) if len(block.x) else Mixture(zeros(0, 1).long(), zeros(0, 1))
    )
    assert_close(
        passes_on(CPU).mix(block, mixture), IN_TORCH.mix(exact(block), mixture), block.dtype
    )


@pytest.mark.parametrize("with_targets", [True, False])
def test_fused_matches_float64(backend, block, with_targets):
    coef, offset = torch.randn(block.n_targets, block.n_features).double(), block.y_shift + 1
    block = block if with_targets else block._replace(y=None)
    ours = run_fused(passes_on(CPU).fused, block, coef, offset)
    for actual, expected in zip(
        ours, run_fused(IN_TORCH.fused, exact(block), coef, offset), strict=True
    ):
        assert_close(actual, expected, block.dtype)


def test_the_torch_passes_compute_the_formulas():
    block = make_block(600, 300, 4, F64, F64)
    x, y, w = block.x - block.x_shift, block.y - block.y_shift, block.weight[:, None]
    rows = torch.cat([x, torch.ones(600, 1), y], dim=1)
    products, sums, norms = zero_products(300, 4, CPU), zeros(2, 305), zeros(600)
    IN_TORCH.gram(block, products, zeros(2, 305))
    assert_close(products[:301, :305], rows[:, :301].T @ (w * rows), F64)
    IN_TORCH.moments(block, sums, zeros(300) + 2, norms)
    assert_close(sums, torch.stack([(w * rows).sum(0), (w * rows**2).sum(0)]), F64)
    assert_close(norms, (4 * w * x**2).sum(1), F64)

    coef, offset = torch.randn(4, 300, dtype=F64), torch.randn(4, dtype=F64)
    fitted = x @ coef.T + offset
    terms = torch.stack([y - fitted, (y - fitted) ** 2, fitted**2])
    expected = (w * (y - fitted)).T @ x, (w * terms).sum(1), fitted
    for actual, value in zip(run_fused(IN_TORCH.fused, block, coef, offset), expected, strict=True):
        assert_close(actual, value, F64)


@pytest.mark.parametrize("dtype", [F16, BF16])
def test_every_half_precision_value_converts_exactly(compiled, dtype):
    x = torch.arange(-(2**15), 2**15, dtype=torch.int16).view(dtype).view(-1, 64)
    everything = Mixture(torch.arange(len(x))[:, None], torch.ones(len(x), 1, dtype=F64))
    rows = passes_on(CPU).mix(Block(x, None, None, zeros(64), zeros(0), F32), everything)
    torch.testing.assert_close(rows[:, :64], x.float(), rtol=0, atol=0, equal_nan=True)


def test_long_float32_sums_stay_accurate(kernels):
    block = Block(torch.full((2**20, 2), 0.1), None, None, zeros(2), zeros(0), F32)
    products, _, _ = run_fused(passes_on(CPU).fused, block, zeros(1, 2), zeros(1) - 1)
    assert_close(products, block.x.double().sum(0, keepdim=True), F32)
