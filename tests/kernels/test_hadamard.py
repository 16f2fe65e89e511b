import pytest
import scipy.linalg
import torch

from torch_aihs.kernels.hadamard import hadamard_transform, hadamard_twin

# From the squares modulo 11, 19 and 13.
PALEY_ROWS = {12: "--++-+++---+", 20: "--++--++++-+-+----++", 28: "+++-++--++++--------++++--++"}


def by_matrix(x, dim):
    matrix = torch.from_numpy(scipy.linalg.hadamard(x.shape[dim])).double()
    return (x.cpu().double().movedim(dim, -1) @ matrix).movedim(-1, dim)


def integers(*shape, dtype=torch.float32):
    """Small whole numbers, whose transform is exact in any order of addition."""
    return torch.randint(-3, 4, shape).to(dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("inner", [1, 2, 3, 4, 8, 16, 21, 64])
def test_every_length_matches_scipy(compiled, dtype, inner):
    for bits in range(11):
        x = integers(3, 2**bits, inner, dtype=dtype)
        assert torch.equal(hadamard_transform(x, 1, normalized=False).double(), by_matrix(x, 1))


LARGE = [(1, 2**18, 1), (1, 2**13, 51), (5, 2**14, 2), (1, 4, 70001)]


@pytest.mark.parametrize("shape", [*LARGE, (7, 1024, 1), (3, 1, 5), (5, 512, 3)])
def test_a_device_agrees_with_the_host_within_a_tile_and_beyond(device, shape):
    x = integers(*shape)
    found = hadamard_transform(x.to(device), 1, normalized=False)
    assert torch.equal(found.cpu(), hadamard_twin(x, 1.0))


@pytest.mark.parametrize("shape", LARGE)
def test_sizes_beyond_the_cache_match_the_twin(compiled, shape):
    x = integers(*shape)
    assert torch.equal(hadamard_transform(x, 1, normalized=False), hadamard_twin(x, 1.0))


@pytest.mark.parametrize("dim", [0, 1, 2, -1, -3])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_any_axis_of_a_strided_tensor(kernels, device, dim, dtype):
    x = torch.randn(2, 256, 4).to(device, dtype).permute(2, 1, 0)[:, ::2]
    before = x.clone()
    expected = (by_matrix(x, dim) / x.shape[dim] ** 0.5).to(device, dtype)
    torch.testing.assert_close(hadamard_transform(x, dim), expected)
    assert torch.equal(x, before)


@pytest.mark.parametrize("length", [1, 12, 20, 28, 24, 160, 448])
def test_the_widths_of_real_models_have_hadamard_matrices(kernels, device, length):
    identity = torch.eye(length, device=device)
    matrix = hadamard_transform(identity, 0, normalized=False)
    assert (matrix.abs() == 1).all()
    assert torch.equal(matrix @ matrix.T, length * identity)
    x = torch.randn(2, length, 3, device=device)
    torch.testing.assert_close(hadamard_transform(x, 1), matrix @ x / length**0.5)
    for normalized in (False, True):
        there = hadamard_transform(x.mT, normalized=normalized)
        back = hadamard_transform(there, normalized=normalized, inverse=True)
        torch.testing.assert_close(back, x.mT)


def test_a_stored_paley_matrix_stays_the_same():
    """Users keep rotated weights, so these rows are part of the format."""
    for length, signs in PALEY_ROWS.items():
        row = hadamard_transform(torch.eye(length), 0, normalized=False)[2]
        assert "".join("+" if it > 0 else "-" for it in row) == signs


def test_autocast_does_not_round_the_result(kernels):
    x = torch.randn(4, 256)
    with torch.autocast("cpu"):
        result = hadamard_transform(x)
    torch.testing.assert_close(result, by_matrix(x, 1).float() / 16)


def test_an_empty_batch_stays_empty(kernels):
    assert hadamard_transform(torch.empty(0, 8)).shape == (0, 8)


def test_errors_say_what_to_do():
    with pytest.raises(ValueError, match=r"length 6 along dim=0.*pad\(x, \(0, 0, 0, 2\)\)"):
        hadamard_transform(torch.ones(6, 4), 0)
    with pytest.raises(ValueError, match="zeros to 640"):
        hadamard_transform(torch.ones(600))
    with pytest.raises(TypeError, match=r"x.float\(\)"):
        hadamard_transform(torch.ones(4, dtype=torch.int64))
    with pytest.raises(IndexError, match="dim=2"):
        hadamard_transform(torch.ones(4, 4), 2)


@pytest.mark.parametrize("normalized", [True, False])
@pytest.mark.parametrize(("length", "inverse"), [(8, False), (12, False), (12, True)])
def test_derivatives_to_second_order(kernels, normalized, length, inverse):
    x = torch.randn(length, 2, dtype=torch.float64, requires_grad=True)

    def cubed(x):
        return hadamard_transform(x, 0, normalized=normalized, inverse=inverse) ** 3

    assert torch.autograd.gradcheck(cubed, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(cubed, x)


def test_vmap_and_jacobians(kernels):
    x = torch.randn(8, 5, 3)
    mapped = torch.vmap(lambda part: hadamard_transform(part, 0), in_dims=1, out_dims=1)(x)
    torch.testing.assert_close(mapped, hadamard_transform(x, 0))
    jacobian = torch.func.jacrev(hadamard_transform)(torch.randn(4))
    torch.testing.assert_close(jacobian, by_matrix(torch.eye(4), 0).float() / 2)


@pytest.mark.slow
def test_compiles_as_one_graph():
    compiled = torch.compile(lambda x: hadamard_transform(2 * x, 0).sin(), fullgraph=True)
    for columns in (3, 5):
        x = torch.randn(16, columns, requires_grad=True)
        expected, result = (by_matrix(2 * x, 0) / 4).sin().float(), compiled(x)
        torch.testing.assert_close(result, expected)
        torch.testing.assert_close(*(torch.autograd.grad(y.sum(), x) for y in (result, expected)))


@pytest.mark.parametrize(("length", "more"), [(8, ()), (24, ()), (24, (True,))])
def test_opcheck(kernels, length, more):
    x = torch.randn(3, length).T.requires_grad_()
    results = torch.library.opcheck(torch.ops.torch_aihs.hadamard, (x, 0, True, *more))
    assert set(results.values()) == {"SUCCESS"}
