"""The forms of `layers`."""

import pytest
import torch
from torch import nn

from tests.probing.helpers import probe_of
from tests.reference import assert_near

IDS, Y = torch.arange(40).view(8, 5) % 29, torch.arange(8) % 2


class Unit(nn.Module):
    """It keeps its branch in `block`, as torchvision's do."""

    def __init__(self):
        super().__init__()
        self.block = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 4))

    def forward(self, x):
        return x + self.block(x)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.words = nn.Embedding(30, 4)
        self.h = nn.ModuleList(Unit() for _ in range(3))

    def forward(self, ids):
        x = 2 * self.words(ids)
        for unit in self.h:
            x = unit(x)
        return x.tanh()


@pytest.mark.parametrize(
    ("layers", "names"),
    [
        ("all", ["h.0", "h.1", "h.2"]),
        ("hidden_states", ["embeddings", "h.0", "h.1", "h.2", ""]),
        ("h.*", ["h.0", "h.1", "h.2"]),
        ("h.*.block.0", ["h.0.block.0", "h.1.block.0", "h.2.block.0"]),
        ("**.block", ["h.0.block", "h.1.block", "h.2.block"]),
        ([-1, 0], ["h.2", "h.0"]),
        (range(2), ["h.0", "h.1"]),
        (["words", "all", "h.1", ""], ["words", "h.0", "h.1", "h.2", ""]),
    ],
)
def test_each_form_names_its_layers_and_loads_again(layers, names):
    model = Model()
    probe = probe_of(model, layers=layers).fit([(IDS, Y)])
    assert list(probe.heads) == names
    loaded = probe_of(model, layers=layers)
    loaded.load_state_dict(probe.state_dict())
    torch.testing.assert_close(loaded(IDS), probe(IDS))


def test_one_block_or_the_embeddings_give_a_tensor():
    model = Model()
    embedded = 2 * model.words(IDS)
    assert_near(probe_of(model, layers="embeddings").features(IDS), embedded.mean(1), 1e-6)
    assert_near(probe_of(model, layers=0).features(IDS), model.h[0](embedded).mean(1), 1e-6)
    with pytest.raises(RuntimeError, match="as layers"):
        probe_of(model, layers=1).load_state_dict(
            probe_of(model, layers=0).fit([(IDS, Y)]).state_dict()
        )


@pytest.mark.parametrize("layers", [3, "g.*", [0, 0], [1.5], [True], []])
def test_what_names_no_layer_is_refused(layers):
    with pytest.raises(ValueError, match="layers"):
        probe_of(Model(), layers=layers).fit([(IDS, Y)])


def test_a_block_is_more_than_its_branch():
    model = nn.Sequential(nn.Sequential(Unit(), Unit()), nn.Sequential(Unit()))
    assert list(probe_of(model, layers="all").features(torch.randn(8, 4))) == ["0.0", "0.1", "1.0"]


def test_a_head_is_known_by_its_place_and_not_by_its_width():
    x = torch.randn(8, 3, 4, 4)
    parts = {"conv": nn.Conv2d(3, 6, 3), "avgpool": nn.AdaptiveAvgPool2d(1), "flat": nn.Flatten()}
    model = nn.Sequential()
    for name, part in {**parts, "fc": nn.Linear(6, 10)}.items():
        model.add_module(name, part)
    assert probe_of(model).fit([(x, Y)]).head.in_features == 6
    wide = nn.Sequential(model.conv, nn.Flatten(), nn.Linear(24, 1000), nn.ReLU(True))
    assert probe_of(wide).fit([(x, Y)]).head.in_features == 1000


def test_names_stay_text():
    name = "cost_$_in_$\n\x1b[2J"
    backbone = nn.Sequential()
    backbone.add_module(name, nn.Linear(4, 4))
    probe = probe_of(backbone, layers=[name, ""]).fit([(torch.randn(8, 4), [name, "b"] * 4)])
    assert "\x1b" not in probe.summary()
    assert probe.summary().count(r"cost_$_in_$\n\x1b[2J") == 2
    assert probe.plot()._repr_png_()
