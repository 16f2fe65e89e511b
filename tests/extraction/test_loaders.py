"""What a loader declares is believed, and its arrays are those that the heads take."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.utils.data import BatchSampler, ConcatDataset, DataLoader, Subset, TensorDataset

from tests.probing.helpers import Lambda, assert_same_fit, blobs, one_warning, probe_of
from torch_aihs import AoptIHSLinear


class Folders(TensorDataset):
    """Numbers the classes that it finds, as `ImageFolder` does."""

    def __init__(self, x, labels):
        found, own = labels.unique(return_inverse=True)
        super().__init__(x, own)
        self.class_to_idx = {"abcde"[label]: number for number, label in enumerate(found)}


@pytest.mark.parametrize("in_subset", [False, True])
def test_test_labels_are_matched_by_name(in_subset):
    x, labels = blobs(classes=4, gap=9)
    train, test = Folders(x, labels), Folders(x[labels != 1], labels[labels != 1])
    if in_subset:
        train, test = (Subset(Subset(part, range(300)), range(200)) for part in (train, test))
    probe = probe_of(alpha="auto").fit(DataLoader(train, 50), DataLoader(test, 50))
    loaded = probe_of()
    loaded.load_state_dict(probe.state_dict())
    assert loaded.evaluate(DataLoader(test, 50))["accuracy"] == 1
    assert (loaded.classes, loaded.class_names) == ([0, 1, 2, 3], list("abcd"))


def test_classes_that_cannot_be_matched_are_named():
    x, labels = blobs(classes=4)
    whole, part = Folders(x, labels), Folders(x[labels != 1], labels[labels != 1])
    with pytest.raises(ValueError, match=r"the classes \['b'\]"):
        probe_of().fit(DataLoader(part, 50)).evaluate(DataLoader(whole, 50))
    with pytest.raises(ValueError, match="number their classes differently"):
        probe_of().fit(DataLoader(ConcatDataset([whole, part]), 50))
    probe = probe_of(unpack=tuple).fit(DataLoader(whole, 50))
    with pytest.raises(ValueError, match=r"same class_to_idx.*check=False"):
        probe.evaluate(DataLoader(part, 50))
    assert probe.evaluate(DataLoader(part, 50), check=False)["accuracy"] > 0


def test_dropped_test_examples_are_named():
    data = TensorDataset(*blobs(100))
    probe = probe_of().fit(DataLoader(data, 64, drop_last=True))
    probe.evaluate(DataLoader(data, 50, drop_last=True))
    for options in (
        {"batch_size": 64, "drop_last": True},
        {"batch_sampler": BatchSampler(range(100), 64, True)},
    ):
        with one_warning("drop_last"):
            probe.evaluate(DataLoader(data, **options))


def test_counts_that_could_be_indices_are_not_dropped_in_silence():
    counts = torch.tensor([120, 3, 45, 7, 88, 19, 2, 61, 30, 150, 11, 54])
    with one_warning("ignored as an index"):
        probe_of().fit(DataLoader(TensorDataset(torch.randn(12, 2), torch.randn(12), counts), 6))


class Stored:
    """As an HDF5 data set is."""

    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        assert dtype != np.dtype(object)
        return self.array


ARRAYS = {
    "stored": Stored,
    "frame": pd.DataFrame,
    "column of embeddings": lambda x: pd.Series(list(x)),
    "SciPy sparse": scipy.sparse.csr_array,
    "torch sparse": lambda x: torch.from_numpy(x).to_sparse(),
    "lists": np.ndarray.tolist,
}


@pytest.mark.parametrize("form", ARRAYS)
def test_the_probe_takes_what_the_heads_take(form):
    x, labels = blobs()
    given = ARRAYS[form](x.double().numpy())
    probe = probe_of().fit([(given, Stored(labels.numpy()))])
    assert_same_fit(probe, probe_of().fit([(x.double(), labels)]))
    head = AoptIHSLinear(8, 3, alpha=1.0, dtype=torch.float64).fit(given, labels)
    torch.testing.assert_close(probe.head(probe.features(given)), head(x.double()))


def test_a_backbone_that_takes_a_frame_still_gets_one():
    x, labels = blobs()
    backbone = Lambda(lambda parts, frame: torch.tensor(frame.to_numpy()))
    probe = probe_of(backbone).fit([(pd.DataFrame(x.numpy()), labels)])
    assert_same_fit(probe, probe_of().fit([(x, labels)]))


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (torch.tensor([0, 1, torch.nan, 1]), {}),
        (torch.tensor([[0, 1], [1, torch.nan]] * 2), {"task": "multilabel"}),
        (torch.tensor([[0, 1], [1, -1]] * 2), {"task": "multilabel"}),
        (torch.tensor([[0, 1], [1, -100]] * 2), {"loss": "logistic"}),
        (torch.tensor([0, 1, -1, 1]), {}),
        (["a", "b", None, "b"], {}),
        (pd.Series(["a", "b", None, "b"]), {}),
        (pd.array([0, 1, None, 1]), {}),
    ],
)
def test_missing_labels_are_called_that(y, options):
    with pytest.raises(ValueError, match="missing label"):
        probe_of(**options).fit([(torch.randn(4, 3), y)])


def test_errors_use_the_probes_own_words():
    x, labels = blobs(classes=4)
    probe = probe_of().fit([(x[labels < 3], labels[labels < 3])])
    with pytest.raises(ValueError, match="n_classes=4"):
        probe.evaluate([(x, labels)])
    for call in (
        lambda: probe.predict(x[:, :5]),
        lambda: probe.fit([(x, labels)], [(x[:, :5], labels)]),
    ):
        with pytest.raises(ValueError, match="5 features, but the fit had 8"):
            call()


class Patches(nn.Module):
    def __init__(self):
        super().__init__()
        self.cls_token = nn.Parameter(torch.randn(1, 1, 5))
        self.patches = nn.Conv2d(3, 5, 2, 2)

    def forward(self, x):
        return torch.cat([self.cls_token.expand(len(x), -1, -1), self.patches(x).flatten(2).mT], 1)


def test_a_map_of_labels_skips_the_class_token_and_one_of_pixels_is_refused():
    backbone, x, y = Patches(), torch.randn(6, 3, 6, 6), torch.randint(3, (6, 3, 3))
    probe = probe_of(backbone, pool="tokens").fit([(x, y)])
    expected = probe_of().fit([(backbone(x)[:, 1:].flatten(0, 1), y.flatten())])
    torch.testing.assert_close(probe.head.weight, expected.head.weight)
    with pytest.raises(ValueError, match="Resize y"):
        probe.fit([(x, torch.randint(3, (6, 6, 6)))])
