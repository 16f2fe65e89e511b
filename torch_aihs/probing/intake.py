"""A probe's batches, which may be a loader or a `FeatureSet`, as features."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_aihs.display.messages import Doubts
from torch_aihs.distributed.ranks import Ranks
from torch_aihs.extraction.batches import Batch, Unpack
from torch_aihs.extraction.loaders import Whole
from torch_aihs.extraction.origin import Origin
from torch_aihs.extraction.padding import Tested
from torch_aihs.features.contents import Contents
from torch_aihs.features.feature_set import FeatureSet, contents_of
from torch_aihs.features.loading import Loading
from torch_aihs.features.matching import Headers, like
from torch_aihs.features.settings import Settings
from torch_aihs.inputs.errors import naming
from torch_aihs.probing import evaluation, overlap, predicting, sets
from torch_aihs.probing.dense import Tallier
from torch_aihs.probing.fitted import Fitted
from torch_aihs.probing.overlap import Sums

Batches = Iterable[Any] | FeatureSet


class Taken(NamedTuple):
    """The training features."""

    contents: Contents
    origin: Origin
    device: torch.device | None  # where they came from
    remedies: dict[bool, Tested]


class Intake(NamedTuple):
    settings: Settings
    unpack: Unpack | None
    progress: bool
    ranks: Ranks
    doubts: Doubts

    def training(self, batches: Batches, names_layers: bool) -> Taken:
        """Return the training features. `names_layers` says that the probe was given `layers`."""
        if not isinstance(batches, FeatureSet):
            loading = self._loading(None, {})
            contents = loading.collect(batches)
            assert contents.source is not None
            return Taken(
                contents, contents.source.origin, loading.device, loading.extractor.remedies
            )
        with self.ranks.together():
            contents, origin = sets.for_fit(contents_of(batches), self.settings, names_layers)
        self.ranks.require_same(features=list(origin.columns))
        if contents.source is not None:  # the extraction has said them
            self.doubts.said += contents.source.doubts
        return Taken(contents, origin, next(iter(contents.columns.values())).device, {})

    def validation(self, batches: Batches, train: Taken, headers: Headers) -> Contents:
        if isinstance(batches, FeatureSet):
            with self.ranks.together(), naming("validation"):
                return like(contents_of(batches), train.origin, headers, self.settings.check)
        loading = self._loading(train.origin, train.remedies)
        loading.title = "validation"
        loading.place = "validation, "
        loading.input_columns = headers.inputs
        loading.keep = predicting.arranger(train.origin, self.settings.backbone)
        return loading.collect(batches)

    def scores(
        self, batches: Batches, fitted: Fitted, check: bool, tallier: Tallier | None
    ) -> tuple[Contents, Sums]:
        """Return each head's scores, which take far less memory, and the features' sums."""
        made = fitted.required_record()
        if isinstance(batches, FeatureSet):
            with self.ranks.together():
                contents = like(contents_of(batches), made.origin, made.headers, check)
                return evaluation.scored(fitted, contents), overlap.sums_if_named(contents)
        arrange = predicting.arranger(made.origin, self.settings.backbone)
        readouts = fitted.by_layer()
        sums: Sums = {}

        def keep(outputs: dict[str, Tensor]) -> dict[str, Tensor]:
            features = arrange(outputs)
            if fitted.roster is not None and fitted.roster.sums:
                sums.update(overlap.added([sums, overlap.sums_of(features)]))
            if tallier is not None:  # the drawn pixels serve only the checks
                return {name: x[:, :1] for name, x in features.items()}
            return {name: readouts[name](x) for name, x in features.items()}

        loading = self._loading(made.origin, fitted.remedies)
        loading.title = "evaluating"
        loading.questions_weights = False  # evaluate has its own warning
        loading.input_columns = made.headers.inputs
        loading.keep = keep
        loading.see = tallier
        return loading.collect(batches), sums

    def batches(self, loader: Iterable[Any], fitted: Fitted) -> Iterator[Batch]:
        """Take the loader's batches apart, and run nothing."""
        loading = self._loading(fitted.required_record().origin, fitted.remedies)
        return map(loading.reader_of(loader), Whole(loader).batches)

    def _loading(self, origin: Origin | None, remedies: dict[bool, Tested]) -> Loading:
        planned = predicting.planned_extractor(origin, remedies, self.settings)
        return Loading(
            extractor=planned or self.settings.blank_extractor(),
            unpack=self.unpack,
            tokenized=self.settings.tokenized,
            ranks=self.ranks,
            doubts=self.doubts,
            progress=self.progress,
            has_plan=planned is not None,
            needs_labels=True,
        )
