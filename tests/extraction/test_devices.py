"""Backbones that are spread over devices, offloaded, quantised or short of memory."""

import functools
import threading
import time

import numpy as np
import pytest
import torch
from torch import nn
from torchmetrics import MeanSquaredError

from tests.pretend import pretending
from tests.probing.helpers import batches, blobs, one_warning, probe_of
from tests.reference import assert_near
from torch_aihs import FeatureExtractor
from torch_aihs.extraction.fingerprints import Snapshot, of_batch


class Spread(nn.Module):
    """Its second block is on `device`."""

    def __init__(self, device):
        super().__init__()
        torch.manual_seed(0)
        self.blocks = nn.ModuleList([nn.Linear(8, 8), nn.Linear(8, 8).to(device)])

    def forward(self, x, attention_mask=None):
        return self.blocks[1](self.blocks[0](x).tanh().to(self.blocks[1].weight.device)).cpu()


def masked_sum(output, attention_mask):
    return (output * attention_mask[..., None]).sum(1)


@pytest.mark.parametrize("pool", [None, masked_sum])
def test_layers_on_two_devices_predict_as_on_one(pool):
    x, labels = blobs(60)
    batch = {"x": x[:, None].repeat(1, 2, 1), "attention_mask": torch.ones(60, 2), "labels": labels}

    def results(device):
        probe = probe_of(Spread(device), layers="all", pool=pool).fit([batch])
        accuracy = probe.evaluate([batch])["blocks.1"]["accuracy"]
        return probe.predict_proba(batch)["blocks.1"].cpu() + accuracy.cpu()

    expected = results("cpu")
    with pretending("cuda"):
        assert_near(results("cuda"), expected, 1e-4)


def test_offloaded_weights_do_not_send_the_inputs_to_the_meta_device():
    class Offloaded(nn.Module):
        def __init__(self):
            super().__init__()
            self.weight = nn.Parameter(torch.empty(8, 8, device="meta"))
            self.register_buffer("scale", torch.empty(8, device="meta"))

        def forward(self, x):
            return 2 * x  # with values that it has fetched from elsewhere

    x, labels = blobs()
    probe = probe_of(Offloaded()).fit([(x, labels)])
    assert torch.equal(probe.features(x), 2 * x)
    assert probe.head.weight.is_cpu


def test_weights_that_are_buffers_are_not_copied_on_their_device():
    x, labels = blobs(60)
    with pretending("cuda") as counts:
        backbone = nn.Linear(8, 8).to("cuda")
        backbone.register_buffer("packed", torch.ones(1 << 21, dtype=torch.int8).to("cuda"))
        counts.reset()
        probe_of(backbone).fit([(x, labels)])
    assert counts.peak < 1 << 20


def test_kept_features_make_way_for_a_pass_that_needs_their_memory():
    x, labels = blobs(1280)

    class Hungry(nn.Linear):
        def forward(self, inputs):
            if sum(size for ref, size in counts.alive.items() if not ref.expired()) > x.nbytes / 2:
                raise torch.OutOfMemoryError
            return inputs

    with pretending("cuda") as counts:
        probe = probe_of(Hungry(8, 8).to("cuda")).fit(batches(x, labels))
        weight = probe.head.weight.cpu()
    assert_near(weight, probe_of().fit([(x, labels)]).head.weight, 1e-4)


def test_a_mask_at_another_rate_on_mps():
    class Strided(nn.Linear):
        def forward(self, x, attention_mask):
            return x[:, ::2]

    mask = torch.arange(13) < torch.tensor([13, 4, 8, 11])[:, None]
    batch = {"x": torch.randn(4, 13, 8), "attention_mask": mask.long()}
    with one_warning("check=False"):
        expected = probe_of(Strided(8, 8), check=False).features(batch)
    with pretending("mps"), one_warning("check=False"):
        found = probe_of(Strided(8, 8).to("mps"), check=False).features(batch).cpu()
    assert_near(found, expected, 1e-6)


def test_a_users_metric_of_float64_targets_on_mps():
    x = torch.randn(50, 8)
    with pretending("mps"):
        loader = [(x.to("mps"), x[:, 0].double())]
        assert probe_of(alpha=1e-3).fit(loader).evaluate(loader, MeanSquaredError()).item() < 1e-6


class Deep(nn.Module):
    def __init__(self, depth):
        super().__init__()
        torch.manual_seed(0)
        self.blocks = nn.ModuleList(nn.Linear(8, 8) for _ in range(depth))

    def forward(self, x, attention_mask):
        for block in self.blocks:
            x = block(x)
        return x


def padded_batches(count):
    generator = torch.Generator().manual_seed(0)
    mask = (torch.arange(6) < torch.tensor([6, 3, 4, 5])[:, None]).long()
    draw = functools.partial(torch.randn, 4, 6, 8, generator=generator)
    return [{"x": draw(), "attention_mask": mask} for _ in range(count)]


@pytest.mark.parametrize("pool", ["mean", "last", "tokens"])
@pytest.mark.parametrize("is_stored", [False, True])
def test_further_batches_cost_no_wait_for_each_layer(tmp_path, pool, is_stored):
    def extracted(count, device):
        extractor = FeatureExtractor(Deep(5).to(device), "all", pool, progress=False)
        folder = tmp_path / f"{count}-{device}" if is_stored else None
        return extractor.extract(padded_batches(count), folder).features["blocks.4"].cpu()

    with pretending("cuda") as counts:
        extracted(8, "cuda")
        of_few = counts.reads
        found = extracted(24, "cuda")
    assert counts.reads - 2 * of_few <= 16 * (pool == "tokens")  # whose masks the host needs
    assert_near(found, extracted(24, "cpu"), 1e-6)


def test_a_fault_is_found_in_its_own_batch_and_the_earlier_ones_are_kept(tmp_path):
    loader = padded_batches(12)
    loader[9]["x"][2, 0] = torch.nan
    with pretending("cuda"):
        extractor = FeatureExtractor(Deep(2).to("cuda"), progress=False)
        with pytest.raises(ValueError, match=r"batch 9.*non-finite"):
            extractor.extract(loader, tmp_path)
    (journal,) = tmp_path.glob("*/journal.jsonl")
    assert len(journal.read_text().splitlines()) == 1 + 9


def test_batches_are_hashed_by_other_threads_though_the_loader_reuses_its_tensor(
    monkeypatch, tmp_path
):
    threads, fingerprint = set(), Snapshot.fingerprint

    def late(snapshot):
        threads.add(threading.current_thread())
        time.sleep(0.02)
        return fingerprint(snapshot)

    def reusing(reused):
        for x in loader:
            yield reused.copy_(x)

    monkeypatch.setattr(Snapshot, "fingerprint", late)
    loader = list(torch.randn(6, 4, 8))
    with pretending("cuda"):
        extractor = FeatureExtractor(nn.Linear(8, 8).to("cuda"), progress=False)
        extractor.extract(reusing(torch.empty(4, 8)), tmp_path)
        assert len(extractor.extract(loader, tmp_path)) == 24  # other hashes would be refused
    assert threading.current_thread() not in threads
    assert not any(thread.is_alive() for thread in threads)


def test_a_batch_has_the_fingerprint_that_folders_of_version_1_hold():
    tensors = {"ids": torch.arange(24).view(4, 6).T, "half": torch.ones(3, dtype=torch.bfloat16)}
    odd = torch.eye(3).to_sparse(), torch.tensor(2.0), torch.zeros(0, 2), torch.arange(8)[::2][:1]
    assert of_batch((tensors, np.arange(5.0), ["a", b"b" * 70_000], *odd)) == "130e349a75549514"
