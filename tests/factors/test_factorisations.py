"""Each preconditioner against the matrix that it stands for, and what it claims of itself."""

import pytest
import torch

from tests.reference import F32, F64, assert_near, exact, regression
from torch_aihs.factors.base import Spectral, Triangular
from torch_aihs.factors.cholesky import trusted_factor
from torch_aihs.factors.conditioning import conditioning_of
from torch_aihs.factors.factor import GramFactor, KernelFactor, factor_of
from torch_aihs.factors.qr import by_qr
from torch_aihs.factors.rank import by_eigenvectors
from torch_aihs.inputs.data import check_data
from torch_aihs.preconditioners.sketched import Sketched
from torch_aihs.rows.design import Rounding
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.rows.wide import weighted_targets


def by_dual_form(design, alphas):
    return KernelFactor(design).inverse(alphas)


def after_a_search(design, alphas):
    factor = KernelFactor(design)
    assert factor.spectrum.values.any()
    return factor.inverse(alphas)


BUILDERS = {
    "cholesky": lambda it, alphas: GramFactor(
        it, it.scatter().xx, Rounding(it.working_dtype)
    ).inverse(alphas),
    "eigenvectors": lambda it, alphas: factor_of(it).pseudo_inverse(alphas, lambda *_: True),
    "qr": by_qr,
    "row space": by_dual_form,
    "row space, searched": after_a_search,
}
ALPHAS = {"none": [0.0] * 10, "one": [0.5] * 10, "two": [2.0, 0.5] * 5, "ten": [*range(10, 0, -1)]}


def design_of(x, y, dtype=F64):
    return StoredDesign(check_data(x, y, None), dtype, False)


def assert_inverts(found, x, y, alphas, is_dual=False, tolerance=1e-9):
    rank = int(torch.linalg.matrix_rank(x))
    assert found.rank == (x.shape[1] if min(alphas) else rank)
    expected = exact(x, y, alphas, cutoff=1e-12)[0]
    assert_near(found.solve(x.T @ y), expected, tolerance)
    assert_near(found.solution(y if is_dual else x.T @ y), expected, tolerance)


@pytest.mark.parametrize("alphas", ALPHAS)
@pytest.mark.parametrize("name", BUILDERS)
def test_it_inverts_a_for_targets_that_it_has_never_seen(name, alphas):
    x, y = regression(8 if "row space" in name else 200, 12, 10, F64)
    found = BUILDERS[name](design_of(x, torch.zeros_like(y)), ALPHAS[alphas])
    assert_inverts(found, x, y, ALPHAS[alphas], is_dual="row space" in name)
    assert found.distortion < 1e-7


@pytest.mark.parametrize("alphas", ["none", "two"])
@pytest.mark.parametrize("name", ["eigenvectors", "qr", "row space"])
def test_dependent_and_dead_columns_give_the_pseudo_inverse(name, alphas):
    x, y = regression(10 if name == "row space" else 200, 5, 10, F64)
    x = torch.cat([x, 0 * x[:, :1], 4 * x, x[:, :1] - x[:, 1:2]], dim=1)
    found = BUILDERS[name](design_of(x, y), ALPHAS[alphas])
    assert_inverts(found, x, y, ALPHAS[alphas], is_dual=name == "row space")


def test_cholesky_passes_over_a_dead_column_and_refuses_a_repeated_one():
    x, y = regression(200, 6, 10, F64)
    x[:, 2] = 0
    for alphas in ALPHAS.values():
        assert_inverts(BUILDERS["cholesky"](design_of(x, y), alphas), x, y, alphas)
    x[:, 2] = x[:, 1]
    for alphas in ([0.0] * 10, [1.0, 0.0] * 5, [*range(10)]):
        assert BUILDERS["cholesky"](design_of(x, y), alphas) is None


@pytest.mark.parametrize("alphas", ["none", "two", "ten"])
@pytest.mark.parametrize("name", ["cholesky", "eigenvectors", "qr"])
def test_the_amplification_is_the_trace_of_the_scaled_inverse(name, alphas):
    x, y = regression(400, 60, 10, F64, condition=5, mean=0)
    x, alphas = x * 10 ** torch.rand(60, dtype=F64), ALPHAS[alphas]
    matrix = x.T @ x + min(alphas) * torch.eye(60)
    expected = float((matrix.inverse().diagonal() * matrix.diagonal()).sum())
    assert BUILDERS[name](design_of(x, y), alphas).amplification == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize(
    ("name", "dtype", "condition"),
    [
        ("cholesky", F32, 3),
        ("cholesky", F32, 300),
        ("cholesky", F64, 1e6),
        ("eigenvectors", F64, 1e6),
        ("row space", F64, 1e3),
    ],
)
def test_the_distortion_bounds_what_a_unit_step_leaves_and_is_not_idle(name, dtype, condition):
    x, y = regression(30 if name == "row space" else 3000, 40, 10, dtype, condition, mean=0)
    found, x = BUILDERS[name](design_of(x, y, dtype), [0.0] * 10), x.double()
    gaps = torch.linalg.pinv(x) @ torch.randn(len(x), 10, dtype=F64)
    left = (x @ (gaps - found.solve(x.T @ (x @ gaps)))).norm(dim=0) / (x @ gaps).norm(dim=0)
    assert left.max() <= found.distortion <= 3000 * left.max()


@pytest.mark.parametrize(
    ("products", "noise"), [(torch.bfloat16, 1e-5), (F32, 6e-6), (F64, 1e-13)], ids=str
)
@pytest.mark.parametrize("is_exact", [False, True])
@pytest.mark.parametrize("small", [1, 16])
def test_a_factor_is_trusted_only_clear_of_its_products_noise(products, noise, is_exact, small):
    design = design_of(*regression(100, 32, 1, F64))

    def factor(eigenvalue):
        """Of a matrix with unit diagonal, `small` of whose eigenvalues are that one."""
        gram = torch.eye(32, dtype=F64)
        for pair in range(0, 2 * small, 2):
            gram[pair, pair + 1] = gram[pair + 1, pair] = 1 - eigenvalue
        scale = 10 ** torch.linspace(-3, 3, 32, dtype=F64)
        return trusted_factor(
            design, gram * scale * scale[:, None], 0, Rounding(products), is_exact
        )

    assert factor(noise / 2) is None
    assert factor(-0.1) is None
    trusted = factor(2 * noise)
    assert trusted.rank == 32
    assert (trusted.distortion < 1) == (is_exact and products != torch.bfloat16)


def test_a_suspected_null_direction_must_be_confirmed():
    x, y = regression(200, 4, 1, F64)
    x[:, 3] = 1e3 * x[:, 0]
    design, asked = design_of(x, y), []
    assert by_eigenvectors(design, [0.0], design.scatter().xx, lambda *a: asked.append(a)) is None
    ((suspects, alpha, cutoff),) = asked
    assert (suspects.shape, alpha) == ((4, 1), 0)
    assert (x @ suspects).norm() < cutoff < 1e-13
    assert (x.norm(dim=0) * suspects.T).norm() == pytest.approx(1)


@pytest.mark.parametrize(
    ("dtype", "gap", "rank"), [(F64, 1e-12, 4), (F32, 1e-5, 4), (F32, 5e-8, 3)]
)
@pytest.mark.parametrize("name", ["qr", "row space"])
def test_the_rank_counts_what_the_answers_dtype_can_see(name, dtype, gap, rank):
    x = torch.randn(200, 4, dtype=F64)
    x[:, 3] = x[:, 0] + gap * x[:, 3]
    x = x.T if name == "row space" else x
    assert BUILDERS[name](design_of(x, x[:, :1], dtype), [0.0]).rank == rank


@pytest.mark.parametrize(("condition", "factored_in"), [(3, F32), (1e4, F64)])
def test_a_float32_sketch_is_factored_again_in_float64_if_it_must_be(condition, factored_in):
    x, y = regression(300, 12, 2, F32, condition, mean=0)
    drawn = Sketched(design_of(x, y, F32), [0.0] * 2, torch.cat([x, y], 1), 300)
    assert drawn.factor.upper.dtype == factored_in
    assert_near(drawn.solution(), exact(x, y)[0], 1e-5)


@pytest.mark.parametrize("alpha", [0.0, 0.5])
def test_the_row_space_drops_the_dependence_that_centring_makes(alpha):
    (x, y), weight = regression(8, 12, 2, F64), 5 * torch.rand(8)
    design = StoredDesign(check_data(x, y, weight), F64, True)
    found = by_dual_form(design, [alpha] * 2)
    assert_near(
        found.solution(weighted_targets(design)),
        exact(x, y, alpha, True, weight, cutoff=1e-12)[0],
        1e-11,
    )
    assert found.distortion < 1e-9


@pytest.mark.parametrize("name", ["eigenvectors", "qr", "row space"])
def test_a_singular_design_in_small_units_keeps_its_rank_and_its_amplification(name):
    x, y = regression(6 if name == "row space" else 200, 4, 1, F64)
    x = torch.cat([x, x], dim=1) * 2.0 ** -torch.arange(10, 50, 5)
    found = BUILDERS[name](design_of(x, y), [0.0])
    assert found.rank == 4
    expected = torch.linalg.svdvals(x / x.norm(dim=0))[:4].pow(-2).sum()
    assert found.amplification == pytest.approx(float(expected))


def test_a_singular_sketch_is_inverted_where_it_can_be():
    x, y = regression(200, 12, 2, F64)
    found = GramFactor(design_of(x, y), x[:5].T @ x[:5], has_all_rows=False).any_inverse([0.0] * 2)
    assert_inverts(found, x[:5], y[:5], [0.0] * 2)


@pytest.mark.parametrize("unit", [1, 1e8])
def test_many_alphas_share_one_decomposition_whatever_the_units(unit):
    x, y = regression(200, 12, 10, F64)
    x[:, 0] *= unit
    found = BUILDERS["cholesky"](design_of(x, y), ALPHAS["ten"])
    assert isinstance(found, Spectral)
    assert_near(
        x @ found.solve(x.T @ y), x.numpy() @ exact(x, y, ALPHAS["ten"])[0], found.distortion
    )
    assert 0 < found.distortion < 1e-10


@pytest.mark.parametrize(
    ("dtype", "copies", "eigenvalue", "suspected"),
    [
        (F64, 0, 1e-12, False),
        (F64, 0, 3e-14, True),
        (F32, 0, 3e-13, True),
        (F64, 200, 4e-13, True),
    ],
)
def test_an_eigenvalue_within_any_rounding_is_suspected(dtype, copies, eigenvalue, suspected):
    """That of the Gram matrix's sums, of the answer's dtype, or of the decomposition."""
    gram = torch.block_diag(torch.ones(2, 2), torch.full((copies, copies), 0.9)).double()
    gram.diagonal().fill_(1)
    gram[0, 1] = gram[1, 0] = 1 - eigenvalue
    design = design_of(*regression(300, len(gram), 1, F64), dtype)
    found = by_eigenvectors(design, [0.0], gram, lambda *_: False)
    assert (found is None) == suspected


@pytest.mark.parametrize(("closely", "excess"), [(False, 8), (True, 8**0.5)])
def test_the_bound_on_the_inverses_norm_is_that_of_its_first_or_second_power(closely, excess):
    design = design_of(*regression(100, 64, 1, F64))
    factor, scale = Triangular(torch.eye(64, dtype=F64) / 10), torch.full((64,), 2, dtype=F64)
    found = conditioning_of(design, factor, scale, 1e9, design.zeros(), closely).largest
    assert found == pytest.approx(400 * excess, rel=0.1)
