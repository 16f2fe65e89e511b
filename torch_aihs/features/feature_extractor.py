"""Running a backbone over a loader once."""

import itertools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_aihs.display.messages import Doubts
from torch_aihs.distributed.ranks import Ranks
from torch_aihs.extraction import fingerprints
from torch_aihs.extraction.batches import Batch, Reader, Unpack
from torch_aihs.extraction.layers import Layers, checked_request
from torch_aihs.extraction.loaders import Whole
from torch_aihs.extraction.survey import survey
from torch_aihs.features import folder as folders
from torch_aihs.features import settings
from torch_aihs.features.contents import Contents
from torch_aihs.features.feature_set import FeatureSet, set_of
from torch_aihs.features.folder import Folder
from torch_aihs.features.journal import Journal
from torch_aihs.features.loading import Loading, require_batches
from torch_aihs.features.settings import PoolOption, Settings
from torch_aihs.inputs.options import require_choice
from torch_aihs.kernels.modes import untraced


class FeatureExtractor:
    """Reads a backbone's layers in one pass, in eval mode and without gradients.

    The arguments are those of `LinearProbe`, and:

    Args:
        pool: Also a list, such as ["mean", "last"]. Features are then named "layer:pooling".
        dtype: That in which to keep the features. `torch.float16` halves their size.
    """

    def __init__(
        self,
        backbone: nn.Module,
        layers: Layers = None,
        pool: PoolOption = None,
        *,
        tokenizer: Callable[..., Any] | None = None,
        skip_first: int = 0,
        skip_ids: Iterable[int] = (),
        normalize: bool = False,
        dtype: torch.dtype | None = None,
        unpack: Unpack | None = None,
        check: bool = True,
        progress: bool = True,
    ) -> None:
        settings.require_backbone(backbone)
        settings.require_unpack(unpack)
        require_choice("dtype", dtype, None, torch.float16, torch.float32, torch.float64)
        pools = settings.checked_pool(pool)
        ids = settings.checked_skips(pools, skip_first, skip_ids)
        request, _ = checked_request(backbone, layers)
        own_tokenizer = settings.checked_tokenizer(tokenizer, backbone)
        self._settings = Settings(
            backbone, request, pools, int(skip_first), ids, normalize, check, own_tokenizer
        )
        self._dtype = dtype
        self._unpack = unpack
        self._progress = progress

    @untraced
    def extract(
        self,
        loader: Iterable[Any],
        folder: Folder | None = None,
        *,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> FeatureSet:
        """The features of the loader's examples, in the order of its data set.

        Args:
            loader: As for `LinearProbe.fit`, but the labels may be absent, or a dict of several.
            folder: Where to keep them. A later call runs only the batches that it lacks, and is
                refused if the weights, the options or any batch differ.
            process_group: The ranks among which the examples are shared. Every one must call
                this, and gets its own.
        """
        ranks = Ranks(process_group)
        options = {
            **self._settings.described(),
            "dtype": None if self._dtype is None else str(self._dtype),
            "check": bool(self._settings.check),
        }
        ranks.require_same(**options, folder=folder is not None)
        extractor = self._settings.blank_extractor()
        loading = Loading(
            extractor,
            self._unpack,
            self._settings.tokenized,
            ranks,
            Doubts(),
            self._progress,
            dtype=self._dtype,
        )
        if folder is None:
            return set_of(loading.collect(loader))
        options["the number of ranks"] = ranks.size
        return set_of(_into_folder(loading, loader, folders.as_path(folder), options))

    def __repr__(self) -> str:
        options = [
            f"{name}={value!r}" for name, value in self._settings.described().items() if value
        ]
        return f"FeatureExtractor({type(self._settings.backbone).__name__}, {', '.join(options)})"


def preview(
    extractor: FeatureExtractor, loader: Iterable[Any]
) -> tuple[Iterable[Any], Batch, tuple[int, ...]]:
    """Return the loader, still whole, its first batch, and the grid of its one layer's tokens."""
    own = extractor._settings
    require_batches(loader)
    with torch.random.fork_rng(devices=[]):
        batches = iter(Whole(loader).batches)
        first = next(batches, None)
    if first is None:
        raise ValueError("loader gave no examples. Pass one that is not used up.")
    reader = Reader(loader, extractor._unpack, own.tokenized, own.backbone, lambda _: None, False)
    batch = reader(first)
    found = survey(own.blank_extractor(), batch.inputs, batch.n_examples, reader.collated)
    (grid,) = found.findings.grids.values()
    return itertools.chain([first], batches) if batches is loader else loader, batch, grid


def _into_folder(
    loading: Loading, loader: Iterable[Any], folder: Path, options: dict[str, Any]
) -> Contents:
    ranks = loading.ranks
    pool = loading.extractor.pool
    with folders.claimed(folder, ranks) as claim:
        with ranks.together():
            finished = folders.load(folder, ranks) if claim is None else None
            journal = Journal(folder, ranks.rank, claim, loading.extractor.backbone, options)
            begun = journal.source
            if begun and callable(pool) and fingerprints.functions_differ(pool, begun.origin.pool):
                raise journal.refusal("a call with another function as pool")
            if begun and finished:  # its plan has all that the later batches showed
                journal.source = finished.source
            elif finished and len(finished.rows):  # a rank without rows never began a journal
                raise journal.absence(ranks.size)
        loading.journal = journal
        contents = loading.collect(loader)
        if claim is not None:
            folders.finish(claim, contents, ranks, journal.has_features)
    return contents._replace(notes=folders.identified(contents.notes, folder, ranks))
