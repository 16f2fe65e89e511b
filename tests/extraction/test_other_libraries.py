"""timm, torchvision and sentence-transformers, where they are installed."""

import pytest
import torch

from tests.probing.helpers import assert_features, one_warning, probe_of
from tests.reference import assert_near

pytestmark = pytest.mark.slow
X, Y = torch.randn(4, 3, 224, 224, generator=torch.Generator().manual_seed(0)), torch.arange(4) % 2
# Each model, and the axes of its patches.
TIMM = {
    "swin_tiny_patch4_window7_224": (1, 2),
    "convnext_atto": (2, 3),
    "vit_tiny_patch16_224": (1,),
}


@pytest.fixture(autouse=True)
def _no_gradients():
    with torch.no_grad():
        yield


@pytest.mark.parametrize("name", TIMM)
def test_timms_features_are_found_on_their_own_axis(name):
    timm = pytest.importorskip("timm")
    unpooled = timm.create_model(name, num_classes=0, global_pool="").eval()
    assert_features(unpooled, X, unpooled(X).mean(TIMM[name]))
    whole = timm.create_model(name).eval()
    for pool in ("model", None):
        assert_features(whole, X, whole.forward_head(whole.forward_features(X), True), pool=pool)
    widths = [it.in_features for it in probe_of(whole, layers="all").fit([(X, Y)]).heads.values()]
    assert (len(widths), widths[-1], sorted(widths)) == (12, whole.num_features, widths)


@pytest.mark.parametrize("name", ["resnet18", "swin_tiny_patch4_window7_224"])
def test_timms_stages_name_the_last(name):
    model = pytest.importorskip("timm").create_model(name, features_only=True).eval()
    layer = {"resnet18": "layer4"}.get(name, "layers_3")
    with one_warning(f"layers={layer!r}"):
        probe_of(model).fit([(X, Y)])
    assert_features(model, X, model(X)[-1].mean(TIMM.get(name, (2, 3))), layers=layer)


def test_torchvisions_classifier_gives_its_pooled_features():
    model = pytest.importorskip("torchvision").models.resnet18().eval()
    assert_features(model, X, torch.nn.Sequential(*list(model.children())[:-1])(X).flatten(1))
    assert len(probe_of(model, layers="all").features(X)) == 8


@pytest.mark.parametrize("name", ["efficientnet_b0", "mobilenet_v3_small", "convnext_tiny"])
def test_torchvisions_blocks_keep_their_residuals(name):
    model = getattr(pytest.importorskip("torchvision").models, name)().eval()
    for layer, features in probe_of(model, layers="all").features(X).items():
        assert ".block" not in layer
        stage = model.features[: int(layer.split(".")[1]) + 1]
        if model.get_submodule(layer) in (stage[-1], list(stage[-1].children())[-1]):
            assert_near(features, stage(X).mean((2, 3)), 1e-4)


def test_a_sentence_transformer_gives_its_own_embedding():
    library = pytest.importorskip("sentence_transformers")
    model = library.SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2", device="cpu")
    texts = ["a cat", "a lorry drove past the window at dawn", "owls", "the last tram left"]
    tokens = model.tokenizer(texts, padding=True, return_tensors="pt")
    expected = model.encode(texts, convert_to_tensor=True).clone()
    assert_features(model, tokens, expected)
    assert_features(model, tokens, expected, pool="model")
    assert_features(model, tokens, expected, pool="mean", normalize=True)
    last = list(probe_of(model, layers="all", normalize=True).features(tokens).values())[-1]
    assert_near(last, expected, 1e-4)
