"""A probe keeps what it learnt, whatever is done to it afterwards."""

import pytest
import torch
from torch import nn

from tests.interrupts import interrupted, moments_of
from tests.probing.helpers import blobs, probe_of

AT = "readouts.output."
DAMAGE = {
    "record": lambda value: value[:-1],
    AT + "task_code": lambda value: value + 7,
    AT + "head.weight": lambda value: value[0],
    AT + "head.bias": lambda value: value[:2],
    AT + "offset": lambda value: value[None],
}


@pytest.fixture
def two_probes():
    """The inputs, a probe, and the state dict of another that differs in every way."""
    x, labels = blobs()
    other = probe_of(normalize=True, loss="logistic").fit([(x, 2 - labels)])
    return x, probe_of().fit([(x, labels)]), other.state_dict()


def assert_unchanged_by(load, probe, x, message):
    before = probe.predict_proba(x), probe.head, probe.summary()
    with pytest.raises(RuntimeError, match=message):
        load()
    assert torch.equal(probe.predict_proba(x), before[0])
    assert (probe.head, probe.summary()) == before[1:]
    assert (probe.normalize, probe.loss) == (False, "squared")


@pytest.mark.parametrize("key", DAMAGE)
def test_a_damaged_key_is_named_and_changes_nothing_even_inside_another_module(two_probes, key):
    x, probe, state = two_probes
    state[key] = DAMAGE[key](state[key])
    state = {f"0.{name}": value for name, value in state.items()}
    assert_unchanged_by(lambda: nn.Sequential(probe).load_state_dict(state), probe, x, key)


@pytest.mark.parametrize("fault", ["Missing", "Unexpected"])
def test_a_load_that_torch_refuses_changes_nothing(two_probes, fault):
    x, probe, state = two_probes
    if fault == "Missing":
        del state[AT + "temperature"]
    else:
        state["backbone.weight"] = torch.ones(1)
    assert_unchanged_by(lambda: probe.load_state_dict(state), probe, x, fault)


@pytest.mark.parametrize(
    ("option", "value"), [("normalize", True), ("pool", "max"), ("loss", "logistic")]
)
def test_a_changed_option_waits_for_the_next_fit(option, value):
    x, labels = blobs()
    tokens = torch.stack([x, x.roll(1, 0)], dim=1)
    probe = probe_of().fit([(tokens, labels)])
    before = probe.predict_proba(tokens)
    setattr(probe, option, value)
    loaded = probe_of()
    loaded.load_state_dict(probe.state_dict())
    assert torch.equal(probe.predict_proba(tokens), before)
    assert torch.equal(loaded.predict_proba(tokens), before)
    assert not torch.allclose(probe.fit([(tokens, labels)]).predict_proba(tokens), before)


def test_more_classes_than_the_memory_holds_are_refused_by_name(force):
    force(memory_bytes=1e9)
    with pytest.raises(ValueError, match=r"n_classes.*1,000,000 targets"):
        probe_of(n_classes=10**6, balance_classes=True).fit([blobs()])


def test_an_interrupt_leaves_the_backbone_its_modes_and_no_hook():
    x, labels = blobs(30)
    backbone = nn.Sequential(nn.Linear(8, 8), nn.Dropout(), nn.Linear(8, 8).eval())
    probe = probe_of(backbone, layers=["0", "1"]).fit([(x, labels)])
    for moment in moments_of(lambda: probe.predict(x)):
        interrupted(lambda: probe.predict(x), moment)
        assert [module.training for module in backbone] == [True, True, False]
        assert not any(module._forward_hooks for module in backbone)
        assert torch.is_autocast_cache_enabled()
