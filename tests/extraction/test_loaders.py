"""What a loader declares is believed, and its arrays are those that the heads take."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch import nn
from torch.utils.data import (
    BatchSampler,
    ConcatDataset,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)

from tests.probing.helpers import Lambda, assert_same_fit, blobs, one_warning, probe_of
from torch_aihs import AoptIHSLinear, FeatureExtractor, FeatureSet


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


NUMBERS = torch.arange(50.0)[:, None]
LOADERS = {
    "shuffle": lambda data: DataLoader(data, 16, shuffle=True, drop_last=True),
    "workers": lambda data: DataLoader(data, 16, True, num_workers=1, persistent_workers=True),
    "batch sampler": lambda data: DataLoader(
        data, batch_sampler=BatchSampler(RandomSampler(data), 16, drop_last=True)
    ),
    "batches by index": lambda data: DataLoader(
        data, None, sampler=BatchSampler(RandomSampler(data), 16, drop_last=True)
    ),
    "one rank": lambda data: DataLoader(data, 16, sampler=DistributedSampler(data, 1, 0)),
    "own sampler in order": lambda data: DataLoader(data, 16, sampler=iter(range(50))),
}


def numbers_from(loader):
    found = FeatureExtractor(nn.Identity(), progress=False).extract(loader)
    return found, found.features[""][:, 0].long().tolist()


@pytest.mark.parametrize("kind", LOADERS)
def test_a_data_set_is_read_whole_and_in_order_and_its_loader_left_alone(kind):
    loader = LOADERS[kind](TensorDataset(NUMBERS))
    before = dict(vars(loader))
    found, numbers = numbers_from(loader)
    assert numbers == list(range(50))
    assert found.with_labels(torch.arange(50) % 2).groups is None
    assert vars(loader) == before


def test_an_iterable_data_set_loses_no_last_batch():
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(NUMBERS)

    assert numbers_from(DataLoader(Stream(), 16, drop_last=True))[1] == list(range(50))


@pytest.mark.parametrize("drop_last", [False, True])
def test_ranks_read_each_example_once(drop_last):
    data = TensorDataset(NUMBERS)
    samplers = [DistributedSampler(data, 3, rank, drop_last=drop_last) for rank in range(3)]
    shares = [numbers_from(DataLoader(data, 8, sampler=own))[1] for own in samplers]
    assert shares == [list(range(rank, 50, 3)) for rank in range(3)]


def test_a_random_subset_is_read_as_it_was_listed():
    chosen = [40, 3, 17, 8]
    loader = DataLoader(TensorDataset(NUMBERS), 3, sampler=SubsetRandomSampler(chosen))
    assert numbers_from(loader)[1] == chosen


def test_a_sampler_that_repeats_gives_groups_and_takes_no_later_labels(tmp_path):
    data = TensorDataset(NUMBERS, torch.arange(50) % 2, torch.arange(50))
    loader = DataLoader(data, 16, sampler=WeightedRandomSampler(torch.ones(50), 70), drop_last=True)
    found, numbers = numbers_from(loader)
    assert (len(found), found.sample_weight) == (70, None)
    assert torch.equal(found.groups, torch.tensor(numbers).unique(return_inverse=True)[1])
    found.save(tmp_path)
    for own in (found, FeatureSet.open(tmp_path)):
        with pytest.raises(ValueError, match="order"):
            own.with_labels(torch.arange(70) % 2)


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
    with pytest.raises(ValueError, match="or resize y"):
        probe.fit([(x, torch.randint(3, (6, 6, 6)))])
