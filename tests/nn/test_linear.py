import copy
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.nn.functional import one_hot

from tests.reference import ACCURACY, F32, F64, assert_near, error, regression
from torch_aihs import AoptIHSLinear
from torch_aihs.kernels import passes_on
from torch_aihs.solvers import AoptIHS


def test_it_starts_as_nn_linear_and_loads_both_ways():
    torch.manual_seed(1)
    plain = nn.Linear(12, 3)
    torch.manual_seed(1)
    head = AoptIHSLinear(12, 3)
    torch.testing.assert_close(head.state_dict(), plain.state_dict(), rtol=0, atol=0)
    x, y = regression()
    packed = safetensors.torch.save(head.fit(x, y).state_dict())
    plain.load_state_dict(safetensors.torch.load(packed))
    fresh = AoptIHSLinear(12, 3)
    fresh.load_state_dict(plain.state_dict())
    assert torch.equal(fresh(x), head(x))


def test_class_indices_are_one_hot_rows_unless_there_is_one_output(kernels, device):
    x, labels = regression()[0].to(device), torch.randint(4, (2000,), device=device)
    head = AoptIHSLinear(12, 4, device=device).fit(x, labels)
    assert error(head.weight.T, x, one_hot(labels), 0, True) < ACCURACY[F32]
    number = AoptIHSLinear(12, 1, device=device).fit(x, labels)
    assert error(number.weight.T, x, labels, 0, True) < ACCURACY[F32]


COPIES = {
    "deepcopy": lambda head, x: copy.deepcopy(head),
    "pickle": lambda head, x: pickle.loads(pickle.dumps(head)),
    "to": lambda head, x: copy.deepcopy(head).to(F64).to(F32),
    "compile": lambda head, x: torch.compile(head, fullgraph=True, backend="aot_eager"),
    "export": lambda head, x: torch.export.export(head, (x,)).module(),
}


@pytest.mark.parametrize("way", COPIES)
@pytest.mark.parametrize("streamed", [False, True])
def test_a_fitted_head_survives(way, streamed):
    x, y = regression(100)
    head = AoptIHSLinear(12, 3, alpha="auto")
    head.fit([(x, y)]) if streamed else head.fit(x, y)
    assert_near(COPIES[way](head, x)(x), head(x), 1e-6)


@pytest.mark.parametrize("made_inside", [False, True])
@pytest.mark.parametrize("streamed", [False, True])
def test_a_head_fitted_in_inference_mode_can_be_fine_tuned(made_inside, streamed):
    (x, y), head = regression(), AoptIHSLinear(12, 3)
    with torch.inference_mode():
        head = AoptIHSLinear(12, 3) if made_inside else head
        head.fit([(x * 1, y * 1)]) if streamed else head.fit(x * 1, y * 1)
    optimiser, losses = torch.optim.SGD(head.parameters(), 0.01), []
    for _ in range(2):
        losses.append(nn.functional.mse_loss(head(x), y + 1))
        losses[-1].backward()
        optimiser.step()
    assert losses[1] < losses[0] < 1.5


@pytest.mark.parametrize("remainder", ["exact", "sketch"])
def test_threads_fit_at_once_and_get_the_same_bits(kernels, remainder):
    problems = [regression(20_000, 40) for _ in range(2)]

    def fitted(rows):
        return AoptIHSLinear(40, 3, solver=AoptIHS(remainder=remainder)).fit(*rows).weight

    expected = [fitted(rows) for rows in problems]
    with ThreadPoolExecutor(
        2, initializer=torch.set_num_threads, initargs=[torch.get_num_threads()]
    ) as pool:
        found = list(pool.map(fitted, problems * 3))
    assert all(map(torch.equal, found, expected * 3))


@pytest.mark.parametrize("kernel", ["gram", "fused"])
def test_ctrl_c_ends_a_fit_within_one_block_and_leaves_the_head(
    careful, monkeypatch, force, kernel
):
    head = AoptIHSLinear(12, 3).fit(*regression())
    passes = type(passes_on(head.weight.device))
    before, report, calls, run = head.weight.clone(), head.report, [], getattr(passes, kernel)

    def interrupted(self, block, *arguments, **options):
        calls.append(len(block.x))
        run(self, block, *arguments, **options)
        signal.raise_signal(signal.SIGINT)

    force(block_flops=1 << 18)
    monkeypatch.setattr(passes, kernel, interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        head.fit(*regression(50_000))
    signal.signal(signal.SIGINT, handler)
    assert sum(calls) < 2000
    assert torch.equal(head.weight, before)
    assert head.report is report
