"""A head is always as one whole call left it."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

from tests.interrupts import interrupted, moments_of
from tests.reference import F64, assert_near, exact, regression
from torch_aihs import AoptIHSLinear, AoptIHSLogistic

CHANGES = {
    "fit": lambda head, x, y: head.fit(x, 5 - y),
    "solve": lambda head, x, y: head.solve(alpha=50.0),
    "add_outputs": lambda head, x, y: head.add_outputs(2),
}


def streamed(x, y):
    return AoptIHSLinear(x.shape[1], y.shape[1], dtype=x.dtype, alpha=1.0).fit([(x, y)])


@pytest.mark.parametrize("name", CHANGES)
def test_an_interrupt_leaves_the_old_head_or_the_new_one(name):
    x, y = regression(40, 3, 2)
    old = streamed(x, y)

    def state(head):
        return head.out_features, head.weight.tolist(), head.bias.tolist(), head.report.alpha

    new = copy.deepcopy(old)
    moments = moments_of(lambda: CHANGES[name](new, x, y))
    outcomes = set()
    for moment in moments:
        head = copy.deepcopy(old)
        interrupted(lambda head=head: CHANGES[name](head, x, y), moment)
        outcomes.add([state(old), state(new)].index(state(head)))
    assert outcomes == {0, 1}


def test_an_interrupted_update_counts_its_batch_once_or_not_at_all():
    x, y = regression(30, 3, 2, F64)
    first = streamed(x[:5], y[:5]).update(x[5:10], y[5:10])
    kept = {20: [*range(10), *range(20, 30)], 30: [*range(30)]}
    for moment in moments_of(lambda: first.update(x[10:20], y[10:20])):
        head = streamed(x[:5], y[:5]).update(x[5:10], y[5:10])
        interrupted(lambda head=head: head.update(x[10:20], y[10:20]), moment)
        rows = kept[head.update(x[20:], y[20:]).solve().report.n_rows]
        assert_near(head.weight.T, exact(x[rows], y[rows], 1.0, True)[0], 1e-10)


def test_shallow_copies_go_their_own_ways():
    x, y = regression(30, 3, 2, F64)
    head = streamed(x[:5], y[:5]).update(x[5:10], y[5:10])
    other = copy.copy(head)
    head.update(x[10:20], y[10:20])
    other.update(x[20:], y[20:])
    assert_near(head.solve().weight.T, exact(x[:20], y[:20], 1.0, True)[0], 1e-10)


def test_updates_and_solves_from_several_threads_lose_no_row():
    x, y = regression(2000, 4, 2, F64)
    head = streamed(x[:10], y[:10])

    def work(start):
        head.update(x[start : start + 5], y[start : start + 5])
        if start % 100 == 0:
            head.solve()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(10, 2000, 5)))
    assert head.solve().report.n_rows == 2000
    assert_near(head.weight.T, exact(x, y, 1.0, True)[0], 1e-10)


@pytest.mark.parametrize(
    "carry",
    [
        copy.deepcopy,
        lambda head: pickle.loads(pickle.dumps(head)),
        lambda head: AoptIHSLinear(4, 1).merge(head),
    ],
    ids=["copied", "pickled", "merged"],
)
def test_integers_that_were_amounts_never_become_classes(carry):
    head = AoptIHSLinear(4, 1).update(torch.randn(50, 4), torch.arange(50) % 7)
    with pytest.raises(ValueError, match="took integer y as amounts"):
        carry(head).add_outputs(8)


def test_carrying_on_from_weights_alone_is_refused_unless_the_statistics_follow():
    x, y = regression(40, 3, 2)
    saved = streamed(x, y)

    def loaded():
        head = AoptIHSLinear(3, 2)
        head.load_state_dict(saved.state_dict())
        return head

    with pytest.raises(ValueError, match="load_statistics_dict"):
        loaded().update(x, y)
    with pytest.raises(ValueError, match="load_statistics_dict"):
        loaded().merge(saved)
    assert loaded().reset().update(x, y).solve().report.n_rows == 40
    resumed = loaded().load_statistics_dict(saved.statistics_dict())
    assert resumed.update(x, y).solve().report.n_rows == 80


def test_a_state_dict_holds_the_solution_of_every_update():
    x, y = torch.randn(40, 3), torch.randn(40, 2)
    head = AoptIHSLinear(3, 2, alpha=1.0).update(x[:30], y[:30])
    for n in (30, 40):
        wanted = AoptIHSLinear(3, 2, alpha=1.0).fit(x[:n], y[:n]).state_dict()
        torch.testing.assert_close(nn.Sequential(head).state_dict()["0.weight"], wanted["weight"])
        head.update(x[30:], y[30:])
    loaded = nn.Linear(3, 2).state_dict()
    head.load_state_dict(loaded)
    torch.testing.assert_close(head.state_dict(), loaded)


def test_going_back_to_a_checkpoint_drops_the_statistics_and_the_report():
    x, y = torch.randn(40, 3), torch.randn(40, 2)
    head = AoptIHSLinear(3, 2).fit([(x, y)])
    weights, statistics = copy.deepcopy(head.state_dict()), head.statistics_dict()
    head.load_state_dict(weights)  # which changes nothing
    assert head.update(x, -y).solve().report.n_rows == 80
    head.load_state_dict(weights)
    assert head.report is None
    with pytest.raises(ValueError, match="load_statistics_dict"):
        head.update(x, y)
    head.load_statistics_dict(statistics).load_state_dict(weights)
    assert head.update(x[:5], y[:5]).solve().report.n_rows == 45


@pytest.mark.parametrize("kind", [AoptIHSLinear, AoptIHSLogistic])
def test_a_learnable_alpha_is_refused(kind):
    alpha, head = nn.Parameter(torch.tensor(2.0)), kind(3, 2)
    with pytest.raises(ValueError, match="lstsq"):
        kind(3, 2, alpha=alpha)
    head.alpha = alpha
    with pytest.raises(ValueError, match="lstsq"):
        head.fit(torch.randn(8, 3), torch.arange(8) % 2)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("kind", [AoptIHSLinear, AoptIHSLogistic])
def test_a_model_with_a_head_can_be_scripted(kind):
    x = torch.randn(50, 3)
    model = nn.Sequential(nn.ReLU(), kind(3, 2, alpha="auto").fit(x, torch.arange(50) % 2))
    torch.jit.save(torch.jit.script(model), file := io.BytesIO())
    torch.testing.assert_close(torch.jit.load(io.BytesIO(file.getvalue()))(x), model(x))
