import functools

import pytest
import torch
from torch import nn

from tests.probing.helpers import probe_of

X, Y = torch.randn(30, 5, 4, generator=torch.Generator().manual_seed(0)), torch.arange(30) % 3


def token(output, at=0):
    return output[:, at]


def tokens_at(at):
    return lambda output: output[:, at]


def saved(**options):
    probe = probe_of(**options).fit([(X, Y)])
    return probe, probe.state_dict()


@pytest.mark.parametrize("options", [{"pool": "cls"}, {"pool": "max", "normalize": True}], ids=str)
def test_a_default_probe_takes_the_saved_pooling(options):
    (probe, state), parent = saved(**options), nn.ModuleDict({"probe": probe_of()})
    parent.load_state_dict({f"probe.{key}": value for key, value in state.items()})
    assert torch.equal(parent.probe(X), probe(X))


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"pool": "cls"}, {"pool": "mean"}),
        ({}, {"pool": "last"}),
        ({}, {"pool": token}),
        ({"pool": token}, {}),
        ({"pool": token}, {"pool": lambda output: output.mean(1)}),
        ({"pool": tokens_at(0)}, {"pool": tokens_at(1)}),
        ({"pool": functools.partial(token, at=1)}, {"pool": functools.partial(token, at=2)}),
        ({}, {"normalize": True}),
    ],
)
def test_another_pooling_is_refused_and_the_last_fit_kept(theirs, ours):
    probe, _ = saved(**ours)
    before = probe(X)
    with pytest.raises(RuntimeError, match="was saved with"):
        probe.load_state_dict(saved(**theirs)[1])
    assert torch.equal(probe(X), before)


def test_the_same_function_loads_and_check_false_lets_any():
    probe, state = saved(pool=lambda output: output[:, 0])
    for fresh in (probe_of(pool=lambda x: x[:, 0]), probe_of(pool=token, check=False)):
        fresh.load_state_dict(state)
        assert torch.equal(fresh(X), probe(X))


def test_layers_with_like_names_keep_their_own_heads():
    backbone = nn.Sequential()
    for outer, inner in (("a_", "b"), ("a", "_b")):
        backbone.add_module(outer, nn.Sequential())
        backbone[-1].add_module(inner, nn.Linear(4, 4))
    probe, fresh = (probe_of(backbone, layers=["a_.b", "a._b"]) for _ in range(2))
    fresh.load_state_dict(probe.fit([(X, Y)]).state_dict())
    for layer, scores in fresh(X).items():
        assert torch.equal(scores, probe_of(backbone, layers=layer).fit([(X, Y)])(X))


def test_all_layers_load_before_any_batch_is_seen():
    backbone = nn.Sequential(nn.Linear(4, 6), nn.Tanh())
    probe, fresh = probe_of(backbone, layers="all").fit([(X, Y)]), probe_of(backbone, layers="all")
    fresh.load_state_dict(probe.state_dict())
    torch.testing.assert_close(fresh(X), probe(X), rtol=0, atol=0)
