"""Work goes to the device that is named, on the pretend one, and gives the host's results."""

import functools

import numpy as np
import pytest
import torch
from torch import nn

from tests.pretend import pretending
from tests.probing.helpers import blobs, probe_of
from torch_aihs import AoptIHSLinear, AoptIHSLogistic, FeatureExtractor, FeatureSet, sweep
from torch_aihs import sklearn as estimators


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("options", [{}, {"shots": 4, "draws": 2}], ids=["whole", "shots"])
def test_a_sweep_of_a_folder(kind, options, tmp_path):
    FeatureSet(*blobs(400, 16)).save(tmp_path)
    features = FeatureSet.open(tmp_path)
    (wanted,) = sweep(features, progress=False, **options).rows
    with pretending(kind) as counts:
        (found,) = sweep(features, device=kind, progress=False, **options).rows
    assert found["score"] == pytest.approx(wanted["score"], abs=0.011)
    assert 0 < counts.uploaded < 3 * 400 * 16 * 4


def test_a_probe_of_plain_features():
    x, y = blobs(400, 16)
    wanted = probe_of().fit(FeatureSet(x, y)).predict_proba(x)
    with pretending("cuda"):
        probe = probe_of(device="cuda").fit(FeatureSet(x, y))
        loaded = probe_of(device="cuda")
        loaded.load_state_dict({key: own.cpu() for key, own in probe.state_dict().items()})
        assert probe.head.weight.is_cuda
        assert loaded.head.weight.is_cuda
        found = loaded.predict_proba(x).cpu()
    torch.testing.assert_close(found, wanted, atol=1e-3, rtol=0)


def test_a_device_that_is_not_there_is_refused_at_once():
    with pytest.raises(ValueError, match="device='cuda:99' cannot be used"):
        probe_of(device="cuda:99")


@pytest.mark.parametrize("kind", [AoptIHSLinear, AoptIHSLogistic])
def test_rows_on_the_host_with_labels_and_weights_on_the_device(kind):
    (x, y), weight = blobs(600, 16), torch.rand(600)
    wanted = kind(16, 3, alpha="auto").fit(x, y, weight).weight
    with pretending("cuda"):
        found = kind(16, 3, alpha="auto").fit(x, y.to("cuda"), weight.to("cuda")).weight
    torch.testing.assert_close(found, wanted, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("AoptIHSRidge", {}),
        ("AoptIHSRidgeClassifier", {"class_weight": "balanced"}),
        ("AoptIHSRidgeCV", {"store_cv_results": True}),
        ("AoptIHSRidgeCV", {"cv": 3}),
        ("AoptIHSRidgeClassifierCV", {"scoring": "accuracy"}),
        ("AoptIHSRidgeClassifierCV", {"cv": 3}),
        ("AoptIHSLogisticRegression", {"class_weight": "balanced"}),
        ("AoptIHSLogisticRegressionCV", {"Cs": [0.1], "cv": 2, "refit": False}),
    ],
    ids=str,
)
def test_the_estimators_take_tensors_on_the_device(name, options):
    (x, y), weight = blobs(120), torch.rand(120)
    wanted = getattr(estimators, name)(**options).fit(x.numpy(), y.numpy(), weight.numpy())
    with pretending("cuda") as counts:
        rows = [part.to("cuda") for part in (x, y, weight)]
        model = getattr(estimators, name)(**options).fit(*rows)
        assert sum(counts.flops().values()) > 0
        predicted = model.predict(rows[0])
        score = model.score(*rows)
        if hasattr(model, "partial_fit") and not options:
            getattr(estimators, name)().partial_fit(*rows).partial_fit(*rows)
    assert score == pytest.approx(model.score(x.numpy(), y.numpy(), weight.numpy()), abs=1e-4)
    np.testing.assert_allclose(model.coef_, wanted.coef_, atol=0.02)
    np.testing.assert_allclose(predicted, model.predict(x.numpy()), atol=1e-5)


@pytest.mark.parametrize("failing_pass", range(1, 6))
def test_running_out_of_memory_never_settles_a_test_of_the_backbone(failing_pass):
    class Leaky(nn.Module):
        passes = 0

        def forward(self, x, attention_mask):
            self.passes += 1
            if self.passes == failing_pass:
                raise torch.OutOfMemoryError("CUDA out of memory")
            return x + x.mean(1, keepdim=True)

    mask = (torch.arange(12) < torch.linspace(12, 4, 8).long()[:, None]).long()
    batch = {"x": torch.randn(8, 12, 5) * mask[..., None], "attention_mask": mask}
    with pytest.raises(torch.OutOfMemoryError):
        FeatureExtractor(Leaky(), progress=False).extract([batch])


def test_a_decoder_keeps_keys_and_values_only_if_it_is_asked_to():
    transformers = pytest.importorskip("transformers")
    config = transformers.GPT2Config(n_layer=1, n_head=2, n_embd=8, vocab_size=30)
    config.bos_token_id = config.eos_token_id = 0
    model, caches = transformers.GPT2Model(config), []
    model.register_forward_hook(lambda _, __, output: caches.append(output.past_key_values))
    batch = {"input_ids": torch.randint(1, 30, (6, 5))}
    plain = FeatureExtractor(model, progress=False).extract([batch])
    assert caches[-1] is None
    asked = FeatureExtractor(model, progress=False).extract([batch | {"use_cache": True}])
    assert caches[-1] is not None
    torch.testing.assert_close(plain.features[""], asked.features[""])


@pytest.mark.parametrize("metric", ["accuracy", "auroc", "mean_per_class_recall"])
def test_permutations_run_on_the_device_and_give_the_hosts_p_values(metric):
    x, labels = torch.randn(200, 4), torch.arange(200) % 2
    features = FeatureSet(x + 0.1 * labels[:, None], labels)
    study = functools.partial(sweep, features, metric=metric, progress=False)
    (expected,) = study(permutations=49).rows
    with pretending("cuda") as counts:
        study(device="cuda")
        of_fit = counts.operations
        (found,) = study(permutations=49, device="cuda").rows
    assert counts.operations > 2 * of_fit + 3 * 49
    assert found["p_value"] == expected["p_value"]


@pytest.mark.parametrize("has_test", [False, True])
def test_a_sweep_uploads_each_layer_once_for_all_its_labels(has_test):
    x, y = blobs(600, 64)
    labels = {"a": y, "b": y.flip(0), "c": y.where(torch.arange(600) % 5 > 0, -100)}
    sets = [FeatureSet({"one": x, "two": -x}, labels)]
    sets += [FeatureSet({"one": x + 0.1, "two": -x - 0.1}, labels)] * has_test
    expected = sweep(*sets, progress=False).rows
    with pretending("cuda") as counts:
        found = sweep(*sets, device="cuda", progress=False).rows
    assert 1 <= counts.uploaded / (2 * len(sets) * x.nbytes) < 1.9
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours["labels"], ours["layer"]) == (theirs["labels"], theirs["layer"])
        assert ours["score"] == pytest.approx(theirs["score"], abs=0.011)
