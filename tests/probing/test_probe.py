import copy
import io

import numpy as np
import pytest
import safetensors.torch
import torch
import torchmetrics
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn
from torch.nn.functional import cross_entropy, one_hot
from torch.utils.data import DataLoader, TensorDataset

from tests.probing.helpers import batches, blobs, convnet, images, probe_of
from tests.reference import ACCURACY, F32, F64, assert_near, error, regression
from torch_aihs import AoptIHSLinear, LinearProbe


class Tokens(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(20, 6)

    def forward(self, input_ids, attention_mask=None):
        return {"last_hidden_state": self.embedding(input_ids), "pooler_output": input_ids}


def test_the_head_solves_least_squares_on_the_pooled_features(device, kernels):
    backbone, (x, y) = convnet().to(device), images()
    probe = probe_of(backbone).fit(DataLoader(TensorDataset(x, y), 32))
    # In the same batches, since cuDNN rounds differently for each size.
    features = torch.cat([backbone.eval()(it.to(device)) for it in x.split(32)]).mean((2, 3))
    assert isinstance(probe.head, AoptIHSLinear)
    assert error(probe.head.weight.T, features, one_hot(y), 1.0, True) < ACCURACY[F32]
    assert_near(probe(x[:32]), probe.to_linear()(features[:32]), 1e-4)
    assert torch.equal(probe.predict(x), probe(x).argmax(1))


def test_a_backbone_in_training_mode_stays_frozen():
    backbone, (x, y) = convnet().train(), images()
    before, generator = copy.deepcopy(backbone.state_dict()), torch.get_rng_state()
    probe = LinearProbe(backbone).fit(batches(x, y))
    assert backbone.training
    assert torch.equal(torch.get_rng_state(), generator)
    probe.train()
    assert torch.equal(probe(x), probe(x))
    probe(x).square().sum().backward()
    assert probe.head.weight.grad.any()
    assert all(parameter.grad is None for parameter in backbone.parameters())
    torch.testing.assert_close(backbone.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("form", ["dict", "dict and y", "tuple"])
def test_padding_does_not_reach_the_features(form):
    backbone, ids, y = Tokens(), torch.randint(20, (90, 7)), torch.arange(90) % 3
    mask = (torch.arange(7) < torch.randint(1, 8, (90, 1))).long()
    inputs = {"input_ids": ids, "attention_mask": mask}
    batch = {
        "dict": {**inputs, "labels": y, "text": ["unused"] * 90},
        "dict and y": (inputs, y),
        "tuple": ((ids, mask), y),
    }[form]
    probe = probe_of(backbone).fit([batch])
    rows = zip(ids, mask.sum(1), strict=True)
    unpadded = torch.stack([backbone.embedding(row[:length]).mean(0) for row, length in rows])
    assert_near(probe.features(**inputs), unpadded, 1e-6)
    assert error(probe.head.weight.T, unpadded, one_hot(y), 1.0, True) < ACCURACY[F32]


def test_a_dict_with_one_tensor_goes_by_position():
    x, y = blobs()
    by_dict = probe_of().fit([{"image": x, "label": y, "path": ["a"] * len(x)}])
    assert torch.equal(by_dict(x), probe_of().fit([(x.numpy(), y.tolist())])(x))


def test_pool_may_take_the_mask():
    backbone, ids = Tokens(), torch.randint(20, (5, 4))
    mask = torch.tensor([[1, 1, 0, 0]] * 5)
    first = probe_of(backbone, pool=lambda output: output["last_hidden_state"][:, 0])
    last = probe_of(backbone, pool=lambda out, m: out["last_hidden_state"][range(5), m.sum(1) - 1])
    assert torch.equal(first.features(ids), backbone.embedding(ids[:, 0]))
    assert torch.equal(last.features((ids, mask)), backbone.embedding(ids[:, 1]))
    assert probe_of(convnet(), pool=nn.Flatten()).features(images(4)[0]).shape == (4, 160)


def test_several_layers_take_one_pass():
    backbone, (x, y), calls = convnet().eval(), images(), []
    backbone.register_forward_pre_hook(lambda *_: calls.append(1))
    probe = probe_of(backbone, layers=["1", "4"], check=False).fit(batches(x, y, size=100))
    assert len(calls) == 2
    for name, depth in (("1", 2), ("4", 5)):
        features = backbone[:depth](x).mean((2, 3))
        assert error(probe.heads[name].weight.T, features, one_hot(y), 1.0, True) < ACCURACY[F32]
    assert set(probe.evaluate(batches(x, y))) == set(probe.predict_proba(x)) == {"1", "4"}
    assert not any(module._forward_hooks for module in backbone.modules())


def test_standardising_matches_a_scaler_before_ridge():
    x, y = regression(500, 6, 2, F64)
    x = torch.cat([x * torch.logspace(-3, 3, 6) + 5, torch.ones(500, 1)], dim=1)
    kept = x.clone()
    probe = probe_of(alpha=300.0, standardize=True).fit(batches(x, y))
    expected = make_pipeline(StandardScaler(), Ridge(300.0)).fit(x.numpy(), y.numpy())
    assert_near(probe.head(x), expected.predict(x.numpy()), 1e-9)
    assert torch.equal(x, kept)


def test_balancing_gives_each_class_the_same_weight():
    x, y = torch.randn(400, 5), (torch.arange(400) < 40).long()
    probe = probe_of(balance_classes=True).fit(batches(x, y))
    weight = torch.where(y == 1, 400 / 2 / 40, 400 / 2 / 360)
    assert error(probe.head.weight.T, x, one_hot(y), 1.0, True, weight) < ACCURACY[F32]


@pytest.mark.parametrize("with_validation", [False, True])
@pytest.mark.parametrize(("n", "d"), [(3000, 8), (150, 100)])
def test_probabilities_beat_a_softmax_of_the_scores(with_validation, n, d):
    train, held_out, (x, y) = (blobs(size, d, gap=2.5) for size in (n, 600, 3000))
    probe = probe_of(alpha="auto")
    probe.fit(batches(*train), batches(*held_out) if with_validation else None)
    chance, scores = probe.predict_proba(x), probe.head(x).detach()
    assert_near(chance.sum(1), torch.ones(len(x)), 1e-6)
    assert ((chance > 0.1) & (chance < 0.9)).any(1).float().mean() > 0.1
    best = min(cross_entropy(scores / t, y) for t in torch.logspace(-2, 0, 100))
    assert cross_entropy(chance.log(), y) < min(1.1 * best, 0.7 * cross_entropy(scores, y))
    method = probe.head.report.alpha_curve.method
    assert method == ("validation" if with_validation else "leave-one-out")


def test_multilabel_probabilities_follow_each_labels_rate():
    x = torch.randn(8000, 6)
    truth = (2 * x[:, :3] + torch.tensor([0.0, -3.0, -6.0])).sigmoid()
    y = torch.bernoulli(truth).long()
    probe = probe_of().fit(batches(x, y, size=1000))
    assert (probe.predict_proba(x) - truth).abs().mean(0).max() < 0.03
    assert torch.equal(probe.predict(x), (probe.predict_proba(x) > 0.5).long())
    assert set(probe.evaluate([(x, y)])) == {"average_precision", "f1"}


def test_regression_keeps_the_targets_shape_and_takes_weights():
    x, y = regression(300, 5, 1)
    weight = torch.rand(300)
    probe = probe_of().fit(batches(x, y[:, 0], weight))
    assert error(probe.head.weight.T, x, y, 1.0, True, weight) < ACCURACY[F32]
    assert probe.predict(x).shape == (300,)
    squared = (probe.predict(x) - y[:, 0]).square().mean()
    assert_near(probe.evaluate(batches(x, y[:, 0]))["mse"], squared, 1e-5)
    with pytest.raises(ValueError, match="no probabilities"):
        probe.predict_proba(x)


@pytest.mark.parametrize("n", [1, 2, 6])
def test_a_handful_of_examples_is_enough(n):
    x, y = blobs(n, gap=9.0)
    probe = probe_of(alpha=0.0).fit([(x, y)])
    assert torch.equal(probe.predict(x), y)
    assert probe.predict_proba(x).isfinite().all()


def test_evaluate_takes_a_metric_or_several_and_leaves_them_alone():
    x, y = blobs(classes=2)
    probe, metric = (
        probe_of().fit(batches(x, y)),
        torchmetrics.ConfusionMatrix("multiclass", num_classes=2),
    )
    accuracy = (probe.predict(x) == y).float().mean()
    assert_near(probe.evaluate(batches(x, y))["accuracy"], accuracy, 1e-6)
    assert probe.evaluate(batches(x, y), metric).trace() == round(float(accuracy) * len(x))
    assert metric.update_count == 0
    binary = {"right": torchmetrics.Accuracy("binary"), "area": torchmetrics.AUROC("binary")}
    assert_near(probe.evaluate(batches(x, y), binary)["right"], accuracy, 1e-6)


@pytest.mark.parametrize("layers", [None, ["1", "4"]])
def test_a_saved_probe_loads_into_a_new_one(layers):
    x, y = images()
    probe, file = probe_of(convnet(), layers=layers).fit(batches(x, y)), io.BytesIO()
    torch.save(probe.state_dict(), file)
    file.seek(0)
    packed = safetensors.torch.save(probe.state_dict())
    for state in (torch.load(file, weights_only=True), safetensors.torch.load(packed)):
        fresh = probe_of(convnet(), layers=layers)
        fresh.load_state_dict(state)
        torch.testing.assert_close(fresh.predict_proba(x), probe.predict_proba(x), rtol=0, atol=0)
    torch.testing.assert_close(copy.deepcopy(probe)(x), probe(x), rtol=0, atol=0)


def test_a_probe_exports_and_trains_after_inference_mode():
    x, y = images()
    with torch.inference_mode():
        probe = probe_of(nn.Flatten()).fit(batches(x, y))
    cross_entropy(probe(x), y.roll(1)).backward()
    assert probe.head.weight.grad.any()
    assert_near(torch.export.export(probe.eval(), (x,), strict=False).module()(x), probe(x), 1e-6)


@pytest.mark.parametrize("dtype", [torch.bfloat16, F32])
def test_features_that_outgrow_memory_go_to_a_file(force, dtype):
    x, y = blobs()
    expected = probe_of().fit(batches(x.to(dtype), y))
    force(feature_bytes=3000)
    assert torch.equal(probe_of().fit(batches(x.to(dtype), y)).head.weight, expected.head.weight)


def test_the_progress_bar_can_be_turned_off(capsys):
    probe_of(progress=False).fit(batches(*blobs()))
    assert capsys.readouterr().err == ""
    probe_of().fit(batches(*blobs()))
    assert "features" in capsys.readouterr().err


X, Y = torch.ones(6, 8).cumsum(0), torch.arange(6) % 2
BAD_LOADERS = {
    "no examples": [],
    "must yield batches": X,
    r"batch 1: y has shape \(5,\)": [(X, Y), (X, Y[:5])],
    "batch 1: the features have width 7": [(X, Y), (X[:, :7], Y)],
    "in a DataLoader": TensorDataset(X, Y),
    "no targets": [{"image": X}],
    "batch 1: .* non-finite values, the first at row 0": [(X, Y), (X * np.nan, Y)],
    "class index -1 at row 0": [(X, Y - 1)],
    "Number the classes from 0": [(X, Y * 10**9)],
    "sample_weight is negative": [(X, Y, -1.0 * Y)],
}


@pytest.mark.parametrize("message", BAD_LOADERS)
def test_a_bad_loader_is_named_and_leaves_the_last_fit(message):
    probe = probe_of().fit([(X, Y)])
    before = probe.predict_proba(X)
    with pytest.raises((ValueError, TypeError), match=message):
        probe.fit(BAD_LOADERS[message])
    assert torch.equal(probe.predict_proba(X), before)


@pytest.mark.parametrize(
    ("message", "batch"),
    [
        ("non-finite", (X * np.nan, Y)),
        ("7 features", (X[:, :7], Y)),
        ("zero for all", (X, Y, 0.0 * Y)),
    ],
)
def test_a_bad_validation_loader_is_refused(message, batch):
    with pytest.raises(ValueError, match=f"validation.*{message}"):
        probe_of(standardize=True).fit([(X, Y)], [batch])


def test_evaluate_refuses_non_finite_features():
    with pytest.raises(ValueError, match=r"batch 0: .* non-finite values"):
        probe_of().fit([(X, Y)]).evaluate([(X * np.nan, Y)])


def test_one_hot_rows_are_classes():
    x, y = blobs()
    probe, expected = probe_of().fit([(x, one_hot(y).float())]), probe_of().fit([(x, y)])
    assert torch.equal(probe.predict_proba(x), expected.predict_proba(x))
    assert probe.evaluate([(x, one_hot(y))]) == expected.evaluate([(x, y)])


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match="named_modules"):
        probe_of(convnet(), layers=["missing"])
    with pytest.raises(ValueError, match="alpha must be"):
        probe_of(alpha=-1.0)
    with pytest.raises(RuntimeError, match="no head yet"):
        probe_of()(X)
    with pytest.raises(ValueError, match="balance_classes needs classes"):
        probe_of(balance_classes=True).fit([(X, X)])
    with pytest.raises(ValueError, match="ran 2 times"):
        probe_of(nn.Sequential(*[nn.ReLU()] * 2), layers="0").fit([(X, Y)])
