"""The plan is tested and then frozen, and general checks see what is wrong with its result."""

import copy
import threading

import pytest
import torch
from torch import nn

from tests.probing.helpers import Lambda, assert_features, one_warning, padded, probe_of
from tests.reference import assert_near

Y = torch.arange(8) % 2


def leaks_beside_a_huge_feature(parts, ids, attention_mask):
    tokens = parts[0](ids)
    tokens = tokens + 0.1 * tokens.mean(1, keepdim=True)  # across the padding
    return torch.cat([tokens, torch.full_like(tokens[..., :1], 1e5)], dim=2)


def test_a_huge_feature_does_not_hide_a_leak():
    (ids, mask, alone), backbone = (
        padded(),
        Lambda(leaks_beside_a_huge_feature, nn.Embedding(30, 6)),
    )
    expected = torch.cat([backbone(text, None).mean(1) for text in alone])
    assert_near(probe_of(backbone).features((ids, mask))[:, :6], expected[:, :6], 1e-5)


def test_weights_stored_in_float8_do_not_loosen_the_test():
    stored = (torch.randn(6, 6) / 2).to(torch.float8_e4m3fn)

    def forward(parts, ids, attention_mask):
        return (parts[0](ids) + torch.arange(ids.shape[1])[:, None] / 30) @ stored.t().float()

    (ids, mask, alone), backbone = padded(left=True), Lambda(forward, nn.Embedding(30, 6))
    expected = torch.cat([backbone(text, None).mean(1) for text in alone])
    assert_features(backbone, (ids, mask), expected)


def test_a_later_batch_that_fails_is_not_read_in_another_way():
    def forward(parts, x):
        if x.ndim == 3 and x.min() < -50:
            raise RuntimeError("out of range")
        return parts[0](x)

    x = torch.randn(8, 5, 4)
    with pytest.raises(RuntimeError, match="out of range"):
        probe_of(Lambda(forward, nn.Linear(4, 3))).fit([(x, Y), (x - 100, Y)])


def test_a_list_of_batches_is_not_averaged_in_silence():
    x = torch.randn(8, 4)
    probe = probe_of(nn.Linear(4, 3)).fit([(x, Y)])
    with one_warning("several batches"):
        probe.predict(list(x.split(4)))
    with pytest.raises(TypeError, match="one batch or a FeatureSet, not a DataLoader"):
        probe.features(torch.utils.data.DataLoader(x))


@pytest.mark.parametrize("shape", [(4,), (7, 4)])
def test_a_squeezed_batch_of_one_is_one_example(shape):
    backbone, x = (
        Lambda(lambda parts, x: parts[0](x).squeeze(), nn.Linear(4, 6)),
        torch.randn(9, *shape),
    )
    probe = probe_of(backbone).fit([(x[:8], Y), (x[8:], Y[:1])])
    assert_near(probe(x[:1]), probe(x)[:1], 1e-5)


def test_a_prediction_needs_a_row_for_each_example():
    probe = probe_of(pool=lambda x: x[x[:, 0] < 50]).fit([(torch.randn(8, 4), Y)])
    with pytest.raises(ValueError, match="has 3 examples, but the backbone gave 2 rows"):
        probe.predict(torch.eye(4)[:3] * 100)


def by_token(parts, ids, attention_mask):
    return parts[1](parts[0](ids).flatten(0, 1)).view(*ids.shape, -1)


@pytest.mark.parametrize("check", [False, True])
def test_a_layer_that_flattens_the_batch_and_the_tokens(check):
    (ids, mask, alone), parts = padded(), (nn.Embedding(30, 6), nn.Linear(6, 3))
    expected = torch.cat([parts[1](parts[0](text))[:, -1] for text in alone])
    options = {"layers": "parts.1", "pool": "last", "check": check}
    assert_features(Lambda(by_token, *parts), (ids, mask), expected, **options)


def test_attentions_heads_do_not_pass_for_features():
    backbone = Lambda(lambda parts, x: parts[0](x).unflatten(2, (2, 3)) * 2, nn.Linear(4, 6))
    x = torch.randn(8, 7, 4)
    assert_features(backbone, x, backbone(x).mean((1, 2)))


def test_features_that_never_vary_are_named():
    with one_warning("same features in '0'"):
        backbone = nn.Sequential(nn.Embedding(30, 4), nn.GRU(4, 4, batch_first=True))
        ids = torch.randint(30, (8, 5)).index_fill(1, torch.tensor(4), 7)
        probe_of(backbone, layers=["0", "1"], pool="last").fit([(ids, Y)])


def test_the_pass_stops_at_the_batch_that_is_not_finite():
    x, read = torch.randn(8, 4), []

    def loader():
        for scale in (1, torch.inf, 1):
            read.append(scale)
            yield x * scale, Y

    with pytest.raises(ValueError, match=r"batch 1: the features .* non-finite"):
        probe_of().fit(loader())
    assert len(read) == 2


@pytest.mark.parametrize("left", [False, True])
@pytest.mark.parametrize("form", ["ids", "vectors", "channels", "waves", "own pool"])
def test_padding_that_no_mask_covers_is_named(form, left):
    ids, mask, _ = padded(left=left)
    vectors = (torch.randn(8, 9, 4) + 1) * mask[..., None]
    backbone, x = {
        "vectors": (nn.Identity(), vectors),
        "channels": (nn.Conv1d(4, 3, 1), vectors.mT),
        "waves": (
            Lambda(lambda parts, x: parts[0](x[:, None]), nn.Conv1d(1, 3, 1)),
            vectors[..., 0],
        ),
    }.get(form, (nn.Embedding(32, 4), ids.where(mask > 0, 31)))
    with one_warning("Padding reaches"):
        probe_of(backbone, pool=(lambda it: it.mean(1)) if form == "own pool" else None).fit(
            [(x, Y)]
        )


@pytest.mark.parametrize("form", ["borders", "grey borders", "few letters", "sparse table"])
def test_what_only_resembles_padding_is_silent(form):
    steps = torch.arange(12)
    inside = (steps >= torch.randint(1, 4, (8, 1))) & (steps < torch.randint(7, 12, (8, 1)))
    pictures = torch.rand(8, 12, 12) * inside[:, :, None] * inside[:, None]
    backbone, x = {
        "borders": (nn.Conv2d(1, 3, 3), pictures[:, None]),
        "grey borders": (nn.GRU(12, 3, batch_first=True), pictures),
        "few letters": (nn.Embedding(4, 3), torch.randint(4, (8, 12))),
        "sparse table": (nn.Linear(9, 3), torch.rand(8, 9) * padded()[1]),
    }[form]
    assert "Note" not in probe_of(backbone).fit([(x, Y)]).summary()


@pytest.mark.parametrize("cause", ["on the left", "other positions", "time as its first"])
def test_an_untested_plan_that_needs_the_test_says_so(cause):
    ids, mask, _ = padded(left=cause == "on the left")
    stride = 1 + (cause == "other positions")
    backbone = Lambda(
        lambda parts, x, attention_mask: parts[0](x)[:, ::stride], nn.Embedding(30, 4)
    )
    inputs = ids, mask
    if cause == "time as its first":
        backbone, inputs = nn.GRU(4, 3), torch.randn(8, 5, 4)
    with one_warning(cause):
        probe_of(backbone, check=False).fit([(inputs, Y)])


def test_a_pool_function_gets_the_input_that_it_names():
    x, spans = torch.randn(8, 5, 4), torch.rand(8, 5)
    expected = (x * spans[..., None]).sum(1)
    backbone = Lambda(lambda parts, x: x)
    assert_features(
        backbone,
        {"x": x, "spans": spans},
        expected,
        pool=lambda it, spans: (it * spans[..., None]).sum(1),
    )


@pytest.mark.parametrize("left", [False, True])
def test_first_and_special_tokens_can_be_skipped(left):
    (ids, mask, alone), embedding = padded(left=left), nn.Embedding(30, 4)
    inputs = {"input": ids, "attention_mask": mask}
    after_first = torch.cat([embedding(text)[:, 1:].mean(1) for text in alone])
    assert_features(embedding, inputs, after_first, skip_first=1)
    kept = [text[text > 9] if text.max() > 9 else text[0] for text in alone]
    expected = torch.stack([embedding(text).amax(0) for text in kept])
    probe = assert_features(embedding, inputs, expected, skip_ids=range(10), pool="max")

    loaded = probe_of(embedding)
    loaded.load_state_dict(probe.state_dict())
    assert_near(loaded.features(inputs), expected, 1e-6)
    with pytest.raises(RuntimeError, match="skip_first"):
        probe_of(embedding, skip_first=1).load_state_dict(probe.state_dict())
    with pytest.raises(ValueError, match="Drop one"):
        probe_of(embedding, skip_first=1, pool="model")


def test_a_first_token_that_swamps_the_mean_is_named():
    x = torch.randn(8, 6, 16) * torch.tensor([40, 1, 1, 1, 1, 1])[:, None]
    with one_warning("skip_first=1"):
        probe_of().fit([(x, Y)])
    probe_of(skip_first=1).fit([(x, Y)])


@pytest.mark.parametrize("bidirectional", [False, True])
def test_the_first_token_of_a_causal_model_is_named(bidirectional):
    rnn = nn.GRU(4, 3, batch_first=True, bidirectional=bidirectional)
    probe = probe_of(nn.Sequential(nn.Embedding(30, 4), rnn), pool="cls")
    loader = [(torch.randint(30, (8, 5)), Y)]
    if bidirectional:
        assert "Note" not in probe.fit(loader).summary()
        return
    with one_warning("pool='last'"):
        probe.fit(loader)


def test_a_block_with_a_separate_residual_is_named():
    backbone = nn.Sequential(Lambda(lambda parts, x: (x.tanh(), x)))
    with one_warning("a branch and its residual"):
        probe_of(backbone, layers="0").fit([(torch.randn(8, 5, 4), Y)])


class Caching(nn.Linear):
    """Keeps its transposed weight in eval mode, until it trains again."""

    cached = None

    def train(self, mode=True):
        self.cached = None
        return super().train(mode)

    def forward(self, x):
        if self.training or self.cached is None:
            self.cached = self.weight.T.clone()
        return x @ self.cached


def test_no_cache_of_eval_mode_outlives_the_pass():
    backbone = nn.Sequential(Caching(4, 3), nn.Dropout().eval())
    probe_of(backbone).fit([(torch.randn(8, 4), Y)])
    assert backbone[0].cached is None
    assert [module.training for module in backbone] == [True, False]


def test_another_threads_random_numbers_are_not_rewound():
    asked, answered, drawn = threading.Semaphore(0), threading.Semaphore(0), []

    def draw():
        while asked.acquire() and drawn[-1:] != [None]:
            drawn.append(float(torch.rand(())))
            answered.release()

    def forward(parts, x):
        asked.release()
        answered.acquire()
        return x

    thread = threading.Thread(target=draw, daemon=True)
    thread.start()
    probe_of(Lambda(forward)).fit([(torch.randn(8, 4), Y)] * 3)
    numbers = copy.copy(drawn)
    drawn.append(None)
    asked.release()
    thread.join()
    assert len(set(numbers)) == len(numbers) > 3
