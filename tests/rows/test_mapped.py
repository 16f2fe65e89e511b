import sys

import numpy as np
import pytest
import torch

from tests.reference import ACCURACY, F32, error, regression
from torch_aihs import AoptIHSLinear, lstsq
from torch_aihs.inputs.data import check_data
from torch_aihs.planning.rates import rates_of
from torch_aihs.rows import source
from torch_aihs.rows.stored import StoredDesign
from torch_aihs.solvers import AoptIHS


@pytest.fixture(params=["numpy", "torch"])
def mapped(request, tmp_path, force):
    force(least_mapped_bytes=0)
    force(copied_values=1 << 14)

    def through_a_file(x):
        if request.param == "numpy":
            np.save(tmp_path / "x.npy", x.numpy())
            return np.load(tmp_path / "x.npy", mmap_mode="r")
        torch.save(x, tmp_path / "x.pt")
        return torch.load(tmp_path / "x.pt", mmap=True)

    return through_a_file


@pytest.mark.parametrize("dtype", [torch.float16, F32])
@pytest.mark.parametrize("remainder", ["auto", "sketch"])
def test_a_mapped_file_is_fitted_in_blocks(kernels, device, mapped, dtype, remainder):
    x, y = regression(9000, 20)
    file, solver = mapped(x.to(dtype)), AoptIHS(remainder=remainder)
    head = AoptIHSLinear(20, 3, device=device, solver=solver).fit(file, y)
    assert error(head.weight.T, x.to(dtype), y, 0, True) < ACCURACY[F32]
    assert error(lstsq(file[::2], y[::2]).coef, x.to(dtype)[::2], y[::2]) < ACCURACY[F32]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says what lies in a file")
def test_the_cost_model_spares_passes_over_a_file(mapped):
    x, y = torch.zeros(20_000, 1000), torch.zeros(20_000)
    problems = [StoredDesign(check_data(rows, y, None), F32, False) for rows in (x, mapped(x))]
    assert [problem.source.is_mapped for problem in problems] == [False, True]
    in_memory, on_disk = (rates_of(problem.workload()) for problem in problems)
    assert on_disk.read < in_memory.read / 2


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux says what lies in a file")
@pytest.mark.parametrize("progress", [True, False])
def test_each_pass_over_a_file_has_a_progress_bar(careful, mapped, monkeypatch, progress):
    titles = []
    monkeypatch.setattr(source, "tqdm", lambda blocks, desc, **_: titles.append(desc) or blocks)
    x, y = regression()
    passes = lstsq(mapped(x), y, progress=progress).report.passes
    assert titles == [f"pass {number + 1}" for number in range(passes * progress)]
