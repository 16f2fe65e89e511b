"""What a release stored must open in every later one. Add to these; never change them."""

import torch
from torch import nn

from tests.reference import F64, assert_near
from torch_aihs import AoptIHSLinear, LinearProbe


def test_statistics_version_1():
    # Of x = (0, 1, 2) and y = 2x + 1.
    values = {"n_rows": 3, "weight": 3, "origin": [0.75, 3], "offset": [0.25, 0]}
    values |= {"products": [[2, 4]], "y_squares": [8]}
    state = {name: torch.tensor(value, dtype=F64) for name, value in values.items()}
    head = AoptIHSLinear(1, 1).load_statistics_dict({"format_version": torch.tensor(1), **state})
    assert_near(head.solve()(torch.tensor([[0.0], [10.0]])), [[1], [21]], 1e-6)
    assert_near(head.solve(alpha=2.0).weight, [[1]], 1e-6)


def test_a_probes_state_dict():
    def readout(key, task):
        values = {"head.weight": [[1.0], [-1.0]], "head.bias": [0.0, 0.0], "task_code": [task, 1]}
        values |= {"temperature": [0.5, 0.5], "offset": [0.0, 0.0]}
        return {f"readouts.{key}.{name}": torch.tensor(value) for name, value in values.items()}

    x, logits = torch.ones(1, 1), torch.tensor([[2.0, -2.0]])
    probe = LinearProbe(nn.Identity())
    for task, expected in enumerate([logits.softmax(1), logits.sigmoid()]):
        probe.load_state_dict(readout("output", task))
        assert_near(probe.predict_proba(x), expected, 1e-6)
    nested = nn.Sequential()
    nested.add_module("my_block", nn.Sequential(nn.Identity()))
    probe = LinearProbe(nested, layers="my_block.0")
    probe.load_state_dict(readout("at_my__block_0", 0))
    assert probe.predict(x).tolist() == [0]
