"""Probes of pixels, against F.interpolate and counts made by hand."""

import numpy as np
import pytest
import torch
import transformers
from sklearn.metrics import jaccard_score
from torch import nn
from torch.nn.functional import interpolate, one_hot

from tests.pretend import pretending
from tests.probing.helpers import Lambda, batches, probe_of
from tests.reference import assert_near
from torch_aihs import FeatureExtractor, FeatureSet, Pixels, sweep

VOID = Pixels(ignore=255)


def scenes(n=24, size=(24, 32), k=3):
    """Blocks of classes, which the image's channels show through noise."""
    masks = torch.randint(k, (n, 1, 3, 4)).float()
    masks = interpolate(masks, size)[:, 0].long()
    images = one_hot(masks, k).movedim(3, 1) + 0.7 * torch.randn(n, k, *size)
    return images, masks.masked_fill(torch.rand(masks.shape) < 0.05, 255).to(torch.uint8)


def depths(n=24):
    images = interpolate(torch.rand(n, 3, 3, 4), (24, 32), mode="bilinear")
    return images, 1 + 4 * images[:, 0] + 0.3 * torch.rand(n, 24, 32)


def pyramid():
    return nn.Sequential(nn.Conv2d(3, 6, 3, 2, 1), nn.Tanh(), nn.Conv2d(6, 5, 3, 2, 1))


def transformer(kind="Dinov2WithRegisters", **options):
    if not hasattr(transformers, f"{kind}Config"):
        pytest.skip(f"this release of transformers has no {kind}")
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "patch_size": 4}
    config = getattr(transformers, f"{kind}Config")(**sizes, **options)
    return transformers.AutoModel.from_config(config).eval()


def extracted(backbone, loader, *folder, pool=VOID, layers=None):
    return FeatureExtractor(backbone, layers, pool, progress=False).extract(loader, *folder)


def assert_interpolated(features, name, maps, masks):
    wanted = interpolate(maps.detach(), masks.shape[1:], mode="bilinear").flatten(2)
    rows = features.examples, features.positions
    assert_near(features.features[name], wanted.mT[rows], 1e-5)
    assert torch.equal(features.labels["y"], masks.flatten(1)[rows].to(features.labels["y"]))


@pytest.mark.parametrize("size", [(24, 32), (50, 37), (5, 7), (1, 40)])
def test_drawn_features_are_those_of_interpolate_at_any_resolution(size):
    backbone, (images, _), masks = pyramid(), scenes(), scenes(size=size)[1]
    features = extracted(backbone, batches(images, masks, size=7), layers=["1", "2"])
    assert 255 not in features.labels["y"]
    assert_interpolated(features, "1", backbone[:2](images), masks)
    assert_interpolated(features, "2", backbone(images), masks)


@pytest.mark.parametrize(
    ("kind", "options", "leading"),
    [("Dinov2WithRegisters", {"num_register_tokens": 3}, 4), ("ViT", {"image_size": (24, 32)}, 1)],
)
def test_a_transformers_patches_are_read_without_its_other_tokens(kind, options, leading):
    backbone, (images, masks) = transformer(kind, **options), scenes(6)
    maps = backbone(images).last_hidden_state[:, leading:].mT.unflatten(2, (6, 8))
    assert_interpolated(extracted(backbone, [(images, masks)]), "", maps, masks)


def test_a_hierarchical_transformers_grid_is_found_where_it_pads():
    config = transformers.SwinConfig(embed_dim=4, depths=[1, 1], num_heads=[1, 1], window_size=2)
    backbone, (images, masks) = transformers.SwinModel(config).eval(), scenes(4, (20, 32))
    maps = backbone(images).last_hidden_state.mT.unflatten(2, (3, 4))
    assert_interpolated(extracted(backbone, [(images, masks)]), "", maps, masks)


def test_an_unknown_grid_is_refused_until_it_is_given():
    def tokens(parts, x):
        patches = parts[0](nn.functional.unfold(x, 4, stride=4).mT)
        return nn.functional.pad(patches, (0, 0, 2, 3))

    backbone, (images, masks) = Lambda(tokens, nn.Linear(48, 5)), scenes()
    for pool in (VOID, Pixels(ignore=255, patch=4)):
        with pytest.raises(ValueError, match=r"53 tokens.*Pixels\(patch=, leading=\)"):
            extracted(backbone, [(images, masks)], pool=pool)
    features = extracted(backbone, [(images, masks)], pool=Pixels(8, 255, patch=4, leading=2))
    assert_interpolated(features, "", backbone(images)[:, 2:50].mT.unflatten(2, (6, 8)), masks)


def test_the_draws_are_seeded_even_and_the_same_for_any_batches_or_form_of_mask():
    backbone, (images, masks) = pyramid(), scenes(60)
    first = extracted(backbone, [(images, masks)])
    forms = masks[:, None], masks[..., None].int(), masks.numpy(), masks.to(torch.uint16)
    for form in forms:
        assert torch.equal(
            extracted(backbone, batches(images, form, size=7)).positions, first.positions
        )
    other = extracted(backbone, [(images, masks)], pool=Pixels(ignore=255, seed=1))
    assert not torch.equal(other.positions[:64], first.positions[:64])
    shares = first.labels["y"].bincount() / len(first)
    wanted = masks[masks != 255].long().bincount()
    torch.testing.assert_close(shares, wanted / wanted.sum(), atol=0.02, rtol=0)


def test_a_class_of_two_pixels_is_drawn():
    images, masks = scenes()
    masks[5, 3, 3:5] = 3
    features = extracted(pyramid(), [(images, masks)], pool=Pixels(4, 255))
    assert (features.labels["y"] == 3).sum() == 2


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_every_pixel_is_scored_at_its_masks_resolution(loss):
    train = [scenes(), scenes(8, (36, 24))]
    probe = probe_of(pyramid(), "auto", pool=VOID, loss=loss).fit(train)
    test = [(scenes(5)[0], scenes(5, (48, 64))[1]), scenes(7, (12, 20))]
    test[1][1][0] = 255
    truth, chosen = [], []
    for images, masks in test:
        maps = probe.to_linear()(probe.features(images)).movedim(3, 1)
        is_kept = masks != 255
        truth.append(masks[is_kept])
        chosen.append(interpolate(maps, masks.shape[1:], mode="bilinear").argmax(1)[is_kept])
    assert torch.equal(probe.predict(images)[is_kept], chosen[-1])
    truth, chosen = torch.cat(truth), torch.cat(chosen)
    scores = probe.evaluate(test)
    assert scores["iou"].tolist() == pytest.approx(jaccard_score(truth, chosen, average=None))
    assert scores["mean_iou"] == pytest.approx(jaccard_score(truth, chosen, average="macro"))
    assert scores["accuracy"] == pytest.approx((truth == chosen).double().mean())
    assert probe.evaluate([scenes()], "mean_iou") > 0.5


def test_depth_leaves_out_zeros_and_nan_and_has_its_usual_errors():
    images, depth = depths()
    depth[:, :2], depth[:, 5, 5] = 0, torch.nan
    probe = probe_of(nn.AvgPool2d(4), "auto", pool=Pixels(ignore=0)).fit([(images, depth[:, None])])
    is_kept = depth > 0
    found, truth = probe.predict(images)[is_kept].double(), depth[is_kept].double()
    wanted = {
        "mse": (found - truth).square().mean(),
        "rmse": (found - truth).square().mean().sqrt(),
        "r2": 1 - (found - truth).square().mean() / truth.var(correction=0),
        "abs_rel": ((found - truth).abs() / truth).mean(),
        "rmse_log": (found.log() - truth.log()).square().mean().sqrt(),
        "delta1": (torch.maximum(found / truth, truth / found) < 1.25).double().mean(),
    }
    scores = probe.evaluate([(images, depth)])
    assert {name: scores[name] for name in wanted} == pytest.approx(
        {name: float(own) for name, own in wanted.items()}, rel=1e-5
    )
    assert scores["r2"] > 0.9


def test_several_amounts_or_labels_for_each_pixel():
    images, masks = scenes()
    normals = probe_of(nn.Identity(), 1e-6, pool=Pixels()).fit([(images, -images[:, :2])])
    assert_near(normals.predict(images), -images[:, :2].movedim(1, 3), 1e-4)
    assert list(normals.evaluate([(images, -images[:, :2].movedim(1, 3))])) == ["mse", "rmse", "r2"]
    labels = torch.stack([masks < 2, masks == 1], dim=1)
    probe = probe_of(pyramid(), pool=Pixels()).fit([(images, labels)])
    pairs = labels.movedim(1, 3).flatten(0, 2), probe.predict(images).flatten(0, 2)
    assert probe.evaluate([(images, labels)], "iou").tolist() == pytest.approx(
        jaccard_score(*pairs, average=None)
    )


def test_layers_of_different_resolutions_go_side_by_side():
    backbone, (images, masks) = pyramid(), scenes()
    features = extracted(backbone, [(images, masks)], layers=["1", "2"]).side_by_side()
    probe = probe_of(backbone).fit(features)
    drawn = probe.predict_proba(images).flatten(1, 2)[features.examples, features.positions]
    assert_near(drawn, probe.predict_proba(features), 1e-4)
    assert probe.features(images).shape == (24, 12, 16, 11)
    assert probe.evaluate([(images, masks)], "mean_iou") == pytest.approx(
        float(probe.evaluate(features)["mean_iou"]), abs=0.05
    )


def test_intervals_count_images():
    """More pixels of the same images must not narrow them, and they must cover."""
    probe = probe_of(pyramid(), pool=VOID).fit([scenes()])

    def varied(n):
        images, masks = scenes(n)
        return images + torch.rand(n, 1, 1, 1) * 2 * torch.randn_like(images), masks

    images, masks = varied(30)
    finer = masks.repeat_interleave(3, 1).repeat_interleave(3, 2)
    coarse, fine = (
        probe.evaluate([(images, it)], "mean_iou", interval=True) for it in (masks, finer)
    )
    assert fine["n_rows"] == 30
    assert fine["high"] - fine["low"] == pytest.approx(coarse["high"] - coarse["low"], rel=0.2)
    truth = probe.evaluate([varied(1500)], "mean_iou")
    found = [probe.evaluate([varied(30)], "mean_iou", interval=True) for _ in range(30)]
    assert sum(own["low"] <= truth <= own["high"] for own in found) >= 24
    assert np.mean([own["high"] - own["low"] for own in found]) < 0.2


def test_a_sweep_and_a_split_keep_images_whole():
    features = extracted(pyramid(), [scenes(40)], layers=["1", "2"])
    train, test = features.split(0.25)
    assert not set(train.examples.tolist()) & set(test.examples.tolist())
    rows = sweep(train, test, metric="mean_iou", progress=False).rows
    assert all(row["low"] > row["chance"] for row in rows)


def test_weights_and_groups_belong_to_images():
    (images, masks), weight = scenes(), torch.arange(24.0) % 3
    names = [f"video {at // 4}" for at in range(24)]
    probe = probe_of(pyramid(), pool=VOID).fit([{"x": images, "y": masks, "groups": names}])
    repeats = torch.arange(24).repeat_interleave(weight.long())
    assert probe.evaluate([(images, masks, weight)], "mean_iou", weighted=True) == pytest.approx(
        probe.evaluate([(images[repeats], masks[repeats])], "mean_iou")
    )
    with pytest.raises(ValueError, match="video 0"):
        probe.evaluate([{"x": images[:4] + 1, "y": masks[:4], "groups": names[:4]}])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda masks: masks, r"holds 255.*Pixels\(ignore=255\)"),
        (lambda masks: masks.float(), "holds 255"),
        (lambda masks: masks.long().masked_fill(masks == 255, -1), "ignore=-1"),
        (lambda masks: masks / 255, "ToTensor"),
        (lambda masks: masks[:, None].expand(-1, 3, -1, -1), "colours"),
        (lambda masks: masks[:, 0], "needs a mask"),
    ],
)
def test_a_doubtful_mask_is_refused(change, words):
    images, masks = scenes()
    with pytest.raises(ValueError, match=words):
        probe_of(pyramid(), pool=Pixels()).fit([(images, change(masks))])


def test_other_misuse_is_named():
    images, masks = scenes()
    with pytest.raises(ValueError, match="before the backbone's own pooling"):
        probe_of(nn.AdaptiveAvgPool2d(1), pool=VOID).fit([(images, masks)])
    with pytest.raises(ValueError, match=r"pool=Pixels\(\)"):
        probe_of(pyramid()).fit([(images, masks)])
    with pytest.raises(ValueError, match="per_image"):
        Pixels(0)
    probe = probe_of(pyramid(), pool=VOID).fit([(images, masks)])
    with pytest.raises(ValueError, match="Every pixel"):
        probe.evaluate([(images, masks)], jaccard_score)
    with pytest.raises(ValueError, match="has 3 classes"):
        probe.evaluate([(images, masks.clamp(max=7))])


@pytest.mark.parametrize("make", [pyramid, transformer])
def test_it_saves_loads_and_exports(make):
    backbone, (images, masks) = make(), scenes()
    probe = probe_of(backbone, pool=VOID).fit([(images, masks)])
    loaded = probe_of(backbone)
    loaded.load_state_dict(probe.state_dict(backbone=False))
    assert loaded.pool == VOID
    assert loaded.evaluate([(images, masks)], "mean_iou") == probe.evaluate(
        [(images, masks)], "mean_iou"
    )
    assert "64 pixels of each image" in loaded.summary()
    assert_near(
        torch.export.export(loaded, (images,), strict=False).module()(images), probe(images), 1e-5
    )


def test_a_folder_resumes_with_the_same_pixels(tmp_path):
    backbone, loader = pyramid(), batches(*scenes(), size=4)

    def interrupted():
        yield from loader[:3]
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        extracted(backbone, interrupted(), tmp_path)
    with pytest.raises(ValueError, match="as pool"):
        extracted(backbone, loader, tmp_path, pool=Pixels(32, 255))
    extracted(backbone, loader, tmp_path)
    opened, whole = FeatureSet.open(tmp_path), extracted(backbone, loader)
    assert torch.equal(opened.positions, whole.positions)
    assert_near(opened.features[""], whole.features[""], 1e-6)
    assert probe_of(backbone).fit(opened).predict(loader[0][0]).shape == (4, 24, 32)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_on_a_pretend_device(kind):
    loader = [scenes()]
    wanted = probe_of(nn.AvgPool2d(2), pool=VOID).fit(loader).evaluate(loader, "mean_iou")
    with pretending(kind):
        on_device = [(loader[0][0].to(kind), loader[0][1])]
        probe = probe_of(nn.AvgPool2d(2), pool=VOID).fit(on_device)
        assert probe.evaluate(on_device, "mean_iou").item() == pytest.approx(
            float(wanted), abs=1e-3
        )


@pytest.mark.parametrize("make", [scenes, depths])
def test_images_masks_and_predictions_are_drawn_side_by_side(make):
    images, masks = make()
    probe = probe_of(pyramid(), pool=VOID).fit([(images, masks)])
    figure = probe.plot_pixels(batches(images, masks, size=2), n_images=3)
    truth, predicted = (own.images[0].get_array() for own in figure.axes[7:9])
    assert np.array_equal(np.ma.getmaskarray(truth), masks[2] == 255)
    assert np.allclose(predicted, probe.predict(images[2:4])[0])
    assert figure._repr_png_()
