import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from matplotlib.figure import Figure

from tests.reference import F64, error, planted, regression
from torch_aihs import lstsq
from torch_aihs.experiments import Study, compare, plots, simulate
from torch_aihs.sketches import SRHT, SparseSign
from torch_aihs.solvers import (
    IHS,
    AccIHS,
    AoptIHS,
    ClassicalSketch,
    ConjugateGradients,
    NystromCG,
    PwGradient,
    SketchedLSQR,
)


def test_the_table_holds_true_errors_and_a_diverging_solver():
    x, y = regression(dtype=F64)
    solvers = [AoptIHS(), ClassicalSketch(SRHT(100)), PwGradient(SRHT(20)), PwGradient(SRHT(900))]
    result = compare(x.numpy(), y.numpy(), solvers, alpha=2.0, fit_intercept=True)
    sketched = lstsq(x, y, alpha=2.0, fit_intercept=True, solver=solvers[1]).coef
    assert result.rows[1]["error"] == pytest.approx(error(sketched, x, y, 2.0, True))
    assert [row["converged"] for row in result.rows] == [True, False, False, True]
    assert "PwGradient (sketch=SRHT(size=20, seed=0))" in repr(result)
    assert result._repr_html_().count("<tr>") == 5


@pytest.mark.parametrize(("d", "size"), [(10, 1000), (260, 1040)])
def test_the_default_race_gives_every_method_as_many_rows(d, size):
    x, y = regression(3000, d, 1, condition=2)
    assert [row["sketch rows"] for row in compare(x, y).rows] == [size] * 5


def test_no_two_curves_look_alike():
    labels = ["AoptIHS", "AccIHS (SRHT)", "AccIHS (CountSketch)", "IHS", "mine", *"abcdefg"]
    looks = list(plots.styles(labels).values())
    assert len({look["color"] for look in looks[:7]}) == 7
    assert len({(look["color"], look["linestyle"]) for look in looks}) == len(labels)


def test_an_averaged_curve_shows_the_range_of_its_draws():
    exhibit = Study(3, 2**11, progress=False).figure6()
    rows = [row for row in exhibit.table.rows if row["method"] == "IHS" and 0 < row["step"] < 9]
    assert all(row["low"] < row["‖β − β_LS‖"] < row["high"] for row in rows)
    bands = exhibit.figure.axes[0].collections
    assert len(bands) == 4
    assert rows[0]["high"] in bands[1].get_paths()[0].vertices[:, 1]


def test_a_method_has_one_colour_in_every_plot():
    x, y = regression(condition=2)
    every, one = compare(x, y).plot(), compare(x, y, [PwGradient()]).plot()
    assert [axes.get_xlabel() for axes in every.axes] == ["step", "seconds"]
    colours = {line.get_label(): line.get_color() for line in every.axes[1].lines}
    assert len(set(colours.values())) == 5
    assert one.axes[0].lines[0].get_color() == colours["PwGradient"]


def by_scipy(x, y, callback):
    return scipy.sparse.linalg.cg(x.T @ x, x.T @ y, rtol=1e-12, callback=callback)


def by_torch(x, y, callback):
    return torch.linalg.lstsq(torch.as_tensor(x), torch.as_tensor(y))


def overwriting(x, y, callback):
    x *= 0
    callback(7, np.full(x.shape[1], np.nan))


def test_functions_enter_beside_solvers():
    x, y = (part.numpy() for part in regression(500, 6, 1, F64))
    result = compare(x, y[:, 0], [overwriting, by_scipy, by_torch, AoptIHS])
    rows = {row["solver"]: row for row in result.rows}
    assert list(rows) == ["overwriting", "by_scipy", "by_torch", "AoptIHS"]
    assert (rows["overwriting"]["steps"], rows["overwriting"]["error"]) == (7, np.inf)
    assert (rows["by_torch"]["steps"], rows["by_torch"]["passes"]) == (1, None)
    assert max(row["error"] for row in result.rows[1:]) < 1e-10

    curve = [point for point in result.curves if point["solver"] == "by_scipy"]
    assert [point["step"] for point in curve] == list(range(1, rows["by_scipy"]["steps"] + 1))
    second, _ = scipy.sparse.linalg.cg(x.T @ x, x.T @ y, maxiter=2)
    assert curve[1]["error"] == pytest.approx(error(second, x, y))
    assert [len(axes.lines) for axes in result.plot(["passes", "seconds"]).axes] == [1, 4]


def test_sizes_and_seeds_reach_every_kind_of_solver():
    x, y = regression(2000, 10, 1, F64)
    given = []

    def mine(x, y, callback, size, seed):
        given.append((size, seed))
        return by_torch(x, y, callback)

    solvers = {"ours": AoptIHS, "lsqr": SketchedLSQR(SparseSign(1)), "mine": mine, "qr": by_torch}
    frame = compare(x, y, solvers, sizes=np.array([60, 200]), seeds=3).to_frame()
    assert frame.groupby("solver").size().to_dict() == {"ours": 6, "lsqr": 6, "mine": 6, "qr": 3}
    assert sorted(given) == [(size, seed) for size in (60, 200) for seed in range(3)]
    for name, solver in ("ours", AoptIHS(60, seed=2)), ("lsqr", SketchedLSQR(SparseSign(60, 2))):
        own = frame[frame.solver == name]
        assert (own["sketch rows"] == own["size"]).all()
        assert own.error.nunique() == 6
        row = own[(own["size"] == 60) & (own.seed == 2)]
        assert row.error.item() == compare(x, y, [solver]).rows[0]["error"]


def test_the_size_of_nystrom_is_its_rank():
    x, y = regression(500, 20, 1, F64, condition=30)
    low, full = compare(x, y, NystromCG, sizes=[2, 20]).rows
    assert full["steps"] <= 2 < low["steps"]


def test_repeats_are_kept_and_swept_names_leave_out_the_size():
    x, y = regression(300, 4, 1)
    solvers = [AccIHS(SRHT(50)), AccIHS(SRHT(50)), AccIHS(SparseSign(50))]
    names = [row["solver"] for row in compare(x, y, solvers, sizes=[80]).rows]
    assert names == [
        "AccIHS (sketch=SRHT)",
        "AccIHS (sketch=SRHT) #2",
        "AccIHS (sketch=SparseSign)",
    ]


def test_a_row_says_when_its_solver_left_the_sketch_and_nobody_is_the_truth():
    x, y, _ = planted(1e11, 1e-3)
    result = compare(x, y, [AoptIHS, SketchedLSQR, by_torch], sizes=[300])
    assert [row["used all rows"] for row in result.rows] == [True, False, None]
    assert min(row["error"] for row in result.rows) > 1e-13
    labels = [line.get_label() for line in result.plot().axes[0].lines]
    assert labels[:2] == ["AoptIHS, size 300 (used all rows)", "SketchedLSQR, size 300"]


def test_a_curve_counts_the_passes_before_each_iterate():
    x, y = regression(dtype=F64)
    result = compare(x, y, [SketchedLSQR(SparseSign(100, nonzeros=4))])
    passes = [point["passes"] for point in result.curves]
    # The moments and four bands; then the first gradient and residual; then one a step.
    assert passes[:4] == [5, 8, 9, 10]
    assert result.rows[0]["passes"] == passes[-1] + 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solvers": []}, "solvers is empty"),
        ({"solvers": ["lsqr"]}, r"functions of \(x, y, callback\)"),
        ({"solvers": [lambda x, y: x]}, r"functions of \(x, y, callback\)"),
        ({"solvers": [SRHT(10)]}, "solvers holds SRHT"),
        ({"solvers": {"mine": lambda x, y, callback: None}}, "'mine' gave no weights"),
        ({"solvers": {"mine": lambda x, y, callback: x[:3]}}, r"'mine'.*shape \(12, 3\)"),
        ({"solvers": [by_torch], "sizes": [10]}, "sizes has no effect"),
        ({"sizes": [0.5]}, "Each of sizes must be a whole number"),
        ({"sizes": []}, "at least one number"),
        ({"x": torch.ones(2, 9, 4), "y": torch.ones(2, 9)}, "Pass one matrix"),
        ({"x": torch.ones(0, 4), "y": torch.ones(0)}, "at least one row"),
        ({"seeds": 0}, "seeds must be a whole number of at least 1"),
        ({"seeds": [1, 1]}, "each only once"),
        ({"x": torch.full((2000, 12), torch.nan)}, "x .*NaN"),
    ],
)
def test_bad_input_is_refused(options, message):
    x, y = regression()
    with pytest.raises((TypeError, ValueError), match=message):
        compare(**{"x": x, "y": y, **options})


def test_a_line_is_the_median_of_the_seeds_and_its_band_their_range():
    x, y = regression(dtype=F64)
    result = compare(x, y, [AccIHS], sizes=[50], seeds=5)
    axes = Figure().subplots()
    assert result.plot("steps", error="backward", axes=axes) is axes.figure
    errors = sorted(point["backward error"] for point in result.curves if point["step"] == 3)
    assert axes.lines[0].get_ydata()[3] == errors[2]
    band = axes.collections[0].get_paths()[0].vertices
    assert set(band[band[:, 0] == 3, 1]) == {errors[0], errors[-1]}
    with pytest.raises(ValueError, match="axes holds 1, but against names 2"):
        result.plot(["steps", "passes"], axes=axes)
    with pytest.raises(ValueError, match="against must be one of 'steps'"):
        result.plot("time")


def test_one_slow_method_leaves_the_others_most_of_the_axis():
    x, y = regression(2000, 40, 1, F64, condition=1e4)
    result = compare(x, y, [AccIHS(), SketchedLSQR(), ConjugateGradients(tol=0, max_iter=400)])
    (axes,) = result.plot("steps").axes
    axes.figure.draw_without_rendering()
    to_share = axes.transData + axes.transAxes.inverted()
    quick, slow = (to_share.transform((result.rows[at]["steps"], 1))[0] for at in (0, 2))
    assert 0.5 < quick < slow < 1


@pytest.mark.parametrize("against", ["steps", None])
def test_the_legend_fits_and_leaves_the_panels_their_height(against):
    x, y = regression(300, 4, 1)
    solvers = {f"a long name, number {number} " * 4: AccIHS(SRHT(50)) for number in range(12)}
    figure = compare(x, y, solvers).plot(against)
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert 0 <= box.x0 < box.x1 <= figure.bbox.x1
    assert figure.axes[0].get_window_extent().height > 2 * figure.dpi


def test_it_shows_each_solvers_median_to_the_tolerance_or_why_not():
    x, y, _ = simulate("normal", n=3000, d=10)
    solvers = {"quick": AccIHS(SRHT(200)), "<wild>": PwGradient(SRHT(15))}
    result = compare(x, y, solvers, seeds=3, progress=False)
    header, *lines = result.cells()
    quick, wild = (dict(zip(header, line, strict=True)) for line in lines)
    met = [it for it in result.curves if it["solver"] == "quick" and it["error"] <= 1e-12]
    firsts = sorted(min(it["step"] for it in met if it["seed"] == seed) for seed in range(3))
    assert (quick["met tol"], quick["steps to tol"]) == ("3 of 3", str(firsts[1]))
    assert (wild["steps to tol"], wild["why not"]) == ("", "diverged")
    assert "&lt;wild&gt;" in result._repr_html_()


def test_by_default_few_rows_are_still_sketched_and_alpha_can_be_chosen():
    x, y, _ = simulate("normal", n=442, d=10)
    rows = compare(x, y, alpha="auto", progress=False).rows
    assert all(row["sketch rows"] == 221 and not row["used all rows"] for row in rows)
    assert compare(x, y, [IHS(SRHT(512))], progress=False).rows[0]["used all rows"]
