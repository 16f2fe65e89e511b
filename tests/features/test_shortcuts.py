import pytest
import torch
from torch import nn

from tests.features.helpers import Model, extractor_of, loader_of, means, texts
from tests.probing.helpers import probe_of
from tests.reference import assert_near


def test_a_pass_stops_after_the_last_layer_that_is_read():
    model, examples = Model(), texts()
    loader = loader_of(examples)
    probe = probe_of(model, layers="h.1").fit(loader)
    assert_near(probe.features(loader[0]), means(model, examples[:16], 1), 1e-5)
    assert model.h[1].rows > len(examples)
    assert model.h[2].rows == 3


def test_padding_is_mostly_not_computed():
    model, examples = Model(), texts(640, longest=200)
    loader = loader_of(examples, 32)
    found = extractor_of(model).extract(loader)
    assert_near(found.features[""], means(model, examples, 2), 1e-5)
    assert model.h[0].tokens < 0.45 * sum(batch["input_ids"].numel() for batch in loader)


def test_no_pass_has_more_examples_than_a_batch_and_few_batches_wait():
    model, sizes, waiting = Model(), [], []
    model.register_forward_pre_hook(
        lambda *given: sizes.append(len(given[2]["input_ids"])), with_kwargs=True
    )

    def loader():
        for number, batch in enumerate(loader_of(texts(640))):
            waiting.append(16 * number - sum(sizes))
            yield batch

    extractor_of(model).extract(loader())
    assert max(sizes) <= 16
    assert max(waiting) <= 8 * 16


def test_a_loader_may_reuse_its_tensors():
    model, examples = Model(), texts()

    def loader():
        ids, labels = torch.zeros(16, 64, dtype=torch.long), torch.zeros(16, dtype=torch.long)
        for batch in loader_of(examples):
            ids.zero_()[:, : batch["input_ids"].shape[1]] = batch["input_ids"]
            yield {"input_ids": ids, "attention_mask": ids > 0, "y": labels.copy_(batch["labels"])}

    found = extractor_of(model).extract(loader())
    assert_near(found.features[""], means(model, examples, 2), 1e-5)
    assert found.labels["y"].tolist() == [int(text[0]) % 3 for text in examples]


def test_a_backbone_of_one_length_is_not_regrouped():
    class Fixed(Model):
        def forward(self, input_ids, attention_mask):
            return super().forward(input_ids.view(len(input_ids), 64))

    model, examples = Fixed(), texts()
    loader = [
        {key: nn.functional.pad(part, (0, 64 - part.shape[1])) for key, part in batch.items()}
        for batch in loader_of(examples, labels=False)
    ]
    assert_near(extractor_of(model).extract(loader).features[""], means(model, examples, 2), 1e-5)


def test_regrouping_is_dropped_where_it_would_change_the_features():
    class ByOrder(Model):
        """It misreads an example alone, as a stray squeeze may."""

        def forward(self, input_ids, attention_mask):
            return super().forward(input_ids) * (2 if len(input_ids) == 1 else 1)

    model, examples = ByOrder(), texts(64, longest=8)
    examples[3] = examples[40] = torch.randint(1, 30, (400,))
    found = extractor_of(model).extract(loader_of(examples))
    assert_near(found.features[""], means(model, examples, 2), 1e-5)


def test_examples_that_see_each_other_stay_in_their_batches():
    class Centred(Model):
        def forward(self, input_ids, attention_mask):
            x = super().forward(input_ids)
            return x - x[:, :1].mean(0)

    model, loader = Centred(), loader_of(texts(64))
    with pytest.raises(ValueError, match="others in its batch"):
        extractor_of(model, pool="max").extract(loader)
    found = extractor_of(model, pool="max", check=False).extract(loader)
    apart = [extractor_of(model, pool="max", check=False).extract([batch]) for batch in loader]
    assert torch.equal(found.features[""], torch.cat([own.features[""] for own in apart]))


def test_a_backbone_that_clears_its_state_last_runs_to_the_end():
    class Spiking(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second, self.charge = nn.Linear(4, 4), nn.Linear(4, 4), 0

        def forward(self, x):
            self.charge += 1
            x = self.second(self.first(x * self.charge))
            self.charge = 0
            return x

    model, x = Spiking(), torch.randn(20, 4)
    found = extractor_of(model, "first").extract(x.split(5))
    assert_near(found.features["first"], model.first(x), 1e-6)
    assert model.charge == 0


@pytest.mark.parametrize("side", ["right", "left"])
def test_a_language_models_head_does_not_run(side):
    hf = pytest.importorskip("transformers")
    config = hf.GPT2Config(vocab_size=30, n_embd=16, n_layer=2, n_head=2, eos_token_id=2)
    model, examples, rows = hf.GPT2LMHeadModel(config).eval(), texts(96), []
    with torch.no_grad():
        states = [model.transformer(text[None], output_hidden_states=True) for text in examples]
    model.lm_head.register_forward_hook(lambda *given: rows.append(len(given[-1])))
    found = extractor_of(model, "hidden_states").extract(loader_of(examples, side=side))
    for place, name in ((0, "embeddings"), (1, "transformer.h.0"), (2, "transformer")):
        expected = torch.cat([own.hidden_states[place].mean(1) for own in states])
        assert_near(found.features[name], expected, 1e-5)
    assert sum(rows) <= 6
