import copy
import io
import pickle

import pytest
import safetensors.torch
import torch
from torch.nn.functional import one_hot
from torch.utils.data import DataLoader, TensorDataset

from tests.reference import ACCURACY, F32, F64, assert_near, both_dtypes, error, regression
from torch_aihs import AoptIHSLinear


@both_dtypes
@pytest.mark.parametrize("bias", [True, False])
def test_uneven_batches_in_any_order_match_the_whole(kernels, device, dtype, bias):
    x, y = regression(30_000, 12, 3, dtype, condition=100)
    weight, sizes = torch.rand(len(x)), [1, 0, 7, 9000, 256, 8191, 2, 12_543]
    batches = list(zip(*(part.to(device).split(sizes) for part in (x, y, weight)), strict=True))
    for order in (batches, batches[::-1]):
        head = AoptIHSLinear(12, 3, bias, device, dtype, alpha=0.5).fit(iter(order))
        assert error(head.weight.T, x, y, 0.5, bias, weight) < ACCURACY[dtype]


def test_solving_again_and_updating_on_need_no_old_rows():
    x, y = regression(dtype=F64)
    head = AoptIHSLinear(12, 3, dtype=F64, alpha=1.0).update(x[:900], y[:900])
    assert error(head.solve(50.0).weight.T, x[:900], y[:900], 50.0, True) < ACCURACY[F64]
    head.update(x[900:], y[900:]).solve()
    assert error(head.weight.T, x, y, 1.0, True) < ACCURACY[F64]
    head.reset().update(x[:50], y[:50]).solve()
    assert error(head.weight.T, x[:50], y[:50], 1.0, True) < ACCURACY[F64]


def test_merged_heads_equal_one_that_saw_everything():
    x, labels = regression()[0], torch.arange(2000) // 700
    left, right = (
        AoptIHSLinear(12, 3).update(x[s], labels[s]) for s in (slice(500), slice(500, None))
    )
    assert error(left.merge(right).solve().weight.T, x, one_hot(labels), 0, True) < ACCURACY[F32]
    assert right.solve().report.n_rows == 1500


def through_torch(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def through_safetensors(state):
    return safetensors.torch.load(safetensors.torch.save(state))


@pytest.mark.parametrize("stored", [through_torch, through_safetensors])
def test_statistics_save_and_load_apart_from_the_weights(stored):
    x, y = regression()
    head = AoptIHSLinear(12, 3).update(x, y)
    assert list(head.state_dict()) == ["weight", "bias"]
    loaded = AoptIHSLinear(12, 3).load_statistics_dict(stored(head.statistics_dict()))
    assert torch.equal(loaded.solve().weight, head.solve().weight)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda head: pickle.loads(pickle.dumps(head))])
def test_a_copy_takes_the_waiting_rows_with_it(clone):
    x, y = regression()
    head = AoptIHSLinear(12, 3).update(x[:100], y[:100])
    twin = clone(head).update(x[100:], y[100:]).solve()
    assert error(twin.weight.T, x, y, 0, True) < ACCURACY[F32]
    assert head.solve().report.n_rows == 100


def test_unusable_statistics_are_refused():
    state = AoptIHSLinear(12, 3).update(*regression()).statistics_dict()
    with pytest.raises(ValueError, match="format version 99"):
        AoptIHSLinear(12, 3).load_statistics_dict(state | {"format_version": torch.tensor(99)})
    with pytest.raises(ValueError, match="11 features"):
        AoptIHSLinear(11, 3).load_statistics_dict(state)
    with pytest.raises(ValueError, match="no statistics"):
        AoptIHSLinear(12, 3).fit(*regression()).solve()


def test_a_bad_last_batch_leaves_the_fit_and_the_statistics():
    x, y = regression()
    head = AoptIHSLinear(12, 3).fit([(x, y)])
    before, bad = {**head.statistics_dict(), **copy.deepcopy(head.state_dict())}, x.clone()
    bad[7, 2] = torch.nan
    with pytest.raises(ValueError, match=r"batch 1: .*row 7, column 2"):
        head.fit([(x, y), (bad, y)])
    with pytest.raises(ValueError, match="row 7, column 2"):
        head.update(bad, y)
    torch.testing.assert_close(head.statistics_dict() | head.state_dict(), before, rtol=0, atol=0)


def test_calling_with_unsolved_updates_warns():
    x, y = regression()
    head = AoptIHSLinear(12, 3).update(x, y)
    with pytest.warns(UserWarning, match=r"Call solve\(\)"):
        head(x)
    assert head.solve()(x).shape == y.shape


def test_a_reused_batch_buffer_is_read_before_it_changes():
    x, y = regression()
    head, buffer = AoptIHSLinear(12, 3), torch.empty(100, 12)
    for rows, targets in zip(x.split(100), y.split(100), strict=True):
        head.update(buffer.copy_(rows), targets)
    assert error(head.solve().weight.T, x, y, 0, True) < ACCURACY[F32]


class Refitting(TensorDataset):
    def __getitem__(self, index):
        x, y = self.tensors
        return AoptIHSLinear(12, 3).fit(x, y).weight.detach(), y[index]


def test_a_fit_works_beside_and_inside_forked_loader_workers():
    x, y = regression(20_000)
    whole = AoptIHSLinear(12, 3).fit(x, y)  # the thread pool is running before the fork
    loader = DataLoader(TensorDataset(x, y), 5000, num_workers=1, timeout=60)
    assert_near(AoptIHSLinear(12, 3).fit(loader).weight, whole.weight, 1e-4)
    inside, _ = next(iter(DataLoader(Refitting(x, y), num_workers=1, timeout=60)))
    assert_near(inside, whole.weight, 1e-4)
