"""Running the backbone over a loader, batch by batch."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_aihs.display.messages import Doubts
from torch_aihs.distributed.ranks import Ranks
from torch_aihs.extraction import alignment, declarations
from torch_aihs.extraction.adapters import Declared
from torch_aihs.extraction.alignment import Aligned, Shape
from torch_aihs.extraction.batches import Batch, Reader, Unpack
from torch_aihs.extraction.calls import Call
from torch_aihs.extraction.drawing import Drawer
from torch_aihs.extraction.extractor import Extractor
from torch_aihs.extraction.fingerprints import Snapshot
from torch_aihs.extraction.frozen import OWN_THREADS, while_frozen
from torch_aihs.extraction.identity import Identity, identity_of
from torch_aihs.extraction.loaders import Whole
from torch_aihs.extraction.lockstep import Lockstep, sharded_modules
from torch_aihs.extraction.origin import Origin
from torch_aihs.extraction.padding import ByLayer
from torch_aihs.extraction.pixels import Pixels
from torch_aihs.extraction.reading import Remedy
from torch_aihs.extraction.regrouping import Regrouper
from torch_aihs.extraction.survey import Findings, survey
from torch_aihs.features import checks, joining
from torch_aihs.features.backlog import DEPTH, Backlog
from torch_aihs.features.contents import Contents, Source
from torch_aihs.features.journal import Journal
from torch_aihs.features.store import FeatureStore, NoteStore
from torch_aihs.inputs.columns import Columns, Names
from torch_aihs.inputs.data import yields_batches
from torch_aihs.inputs.errors import naming
from torch_aihs.planning.budget import budget_of
from torch_aihs.planning.memory import is_out_of_memory

T = TypeVar("T")

# The most batches that wait to be regrouped.
_WINDOW = 8


class _Waiting(NamedTuple):
    number: int
    batch: Batch
    fingerprint: Future[str] | None  # if there is a journal
    call: Call | None = None  # a copy of its inputs, if it may be regrouped


@dataclasses.dataclass
class Loading:
    """One pass over a loader.

    Attributes:
        extractor: After the pass, it has the plan and all that the pass learnt.
        has_plan: Whether it has one already. If not, the first batch is surveyed.
        needs_labels: Whether each batch must have exactly one set, with none missing.
        title: Of the progress bar.
        place: What errors say before a batch's number.
        dtype: That in which to keep the features, if not their own.
        keep: Gives what is kept in place of a batch's features.
        see: Is shown each batch, with all that the backbone gave for it.
        input_columns: The names to which inputs that are data frames are matched.
        device: Where the features came from.
    """

    extractor: Extractor
    unpack: Unpack | None
    tokenized: Callable[[Any], Any]
    ranks: Ranks
    doubts: Doubts
    progress: bool
    has_plan: bool = False
    needs_labels: bool = False
    questions_weights: bool = True
    title: str = "features"
    place: str = ""
    dtype: torch.dtype | None = None
    keep: Callable[[dict[str, Tensor]], dict[str, Tensor]] | None = None
    see: Callable[[Batch, ByLayer], None] | None = None
    input_columns: Names = None
    journal: Journal | None = None
    device: torch.device | None = None

    def __post_init__(self) -> None:
        self._findings: Findings | None = None
        self._features = FeatureStore()
        self._notes = NoteStore()
        self._n_examples = 0
        self._has_several_rows = False
        self._regrouper: Regrouper | None = None
        self._window: list[_Waiting] = []
        self._backlog = Backlog(self.dtype)
        pool = self.extractor.pool
        self._drawer = Drawer(pool, self.ranks.rank) if isinstance(pool, Pixels) else None

    def collect(self, loader: Iterable[Any]) -> Contents:
        ranks = self.ranks
        say = self.doubts.say
        whole = Whole(loader)
        backbone = self.extractor.backbone
        reader = self.reader_of(loader, whole.may_repeat)
        self.extractor.say = say
        with ranks.together(), self._in_step():
            require_batches(loader)
            declared = declarations.class_names(loader)
            self._read(whole.batches, reader)
            features = (self.journal or self._features).finish()

        features = self._shared(features)
        weights_doubts: list[str] = []
        drawn = whole.indices(self._n_examples)
        has_indices = reader.weights_are_indices(drawn, ranks, weights_doubts.append)
        notes = joining.notes_of(self._notes, reader, self._has_several_rows, drawn, ranks)
        notes = joining.with_declared(notes, declared, self.unpack is not None, ranks)
        with ranks.together():
            for doubt in weights_doubts if self.questions_weights else ():
                say(doubt)
            is_whole = ranks.size == 1 and self.keep is None
            if is_whole and self.extractor.check and self._findings is not None:
                checks.question_constant(features, say)
        # What is kept in the features' place is only ever scored.
        source = self._source(identity_of(backbone) if self.keep is None else None)
        is_ordered = not ranks.any(not whole.is_ordered)
        source = source._replace(is_ordered=is_ordered, input_columns=reader.columns.x)
        return Contents.of(features, notes._replace(weight=None) if has_indices else notes, source)

    def reader_of(self, loader: Iterable[Any], may_repeat: bool = False) -> Reader:
        reader = Reader(
            loader,
            self.unpack,
            self.tokenized,
            self.extractor.backbone,
            self.doubts.say,
            self.needs_labels,
            may_repeat,
            has_masks=self._drawer is not None,
        )
        reader.columns = Columns(x=self.input_columns)
        return reader

    def _read(self, loader: Iterable[Any], reader: Reader) -> None:
        journal = self.journal
        if journal is not None and journal.source is not None:
            self._adopt(journal.source)
        progress = tqdm(
            total=_length_of(loader),
            initial=0 if journal is None else journal.n_batches,
            desc=self.title,
            unit="batch",
            disable=not self.progress or self.ranks.rank > 0,
            leave=False,
            smoothing=0,  # batches finish in bursts
        )
        with progress, ThreadPoolExecutor(DEPTH, OWN_THREADS) as hashers, self._settling():
            for number, raw in enumerate(loader):
                with self._naming(number):
                    batch = reader(raw)
                    fingerprint = None
                    if journal is not None:
                        fingerprint = hashers.submit(Snapshot(batch.as_given).fingerprint)
                waiting = _Waiting(number, batch, fingerprint)
                if batch.n_examples == 0:
                    progress.update()
                elif not self._recall(waiting):
                    progress.update(self._take(waiting, reader))
            progress.update(self._run_window())

    @contextlib.contextmanager
    def _settling(self) -> Iterator[None]:
        """Keep the batches that have run, even if a later one fails, so that a folder has them."""
        try:
            yield
        finally:
            self._backlog.settle()

    def _adopt(self, source: Source) -> None:
        """Go on as an earlier call began."""
        self.extractor.reading = source.origin.reading
        self._findings = source.findings
        self.has_plan = True
        for doubt in source.doubts:
            self.doubts.say(doubt)

    def _recall(self, waiting: _Waiting) -> bool:
        """Take this batch's features from the folder. False if it lacks them."""
        journal = self.journal
        if journal is None or waiting.fingerprint is None:
            return False
        shape = journal.recall(waiting.fingerprint.result, waiting.number)
        if shape is None:
            return False
        is_first = not len(self._notes.examples)
        with self._naming(waiting.number):
            rows = self._note(shape, waiting)
        if is_first and self.extractor.check and len(rows.examples):
            checks.require_same_features(journal, self.extractor, waiting.batch.inputs, rows)
        return True

    def _take(self, waiting: _Waiting, reader: Reader) -> int:
        """Run a batch, or let it wait. It gives the number of batches that are now done."""
        batch = waiting.batch
        if not self.has_plan:
            examples_first = reader.collated and self.unpack is None
            result = survey(self.extractor, batch.inputs, batch.n_examples, examples_first)
            self.extractor = result.extractor
            self._findings = result.findings
            self.has_plan = True
            for doubt in result.doubts:
                self.doubts.say(doubt)
            if result.features is not None:
                self._keep(waiting, *result.features)
                return 1

        self._regrouper = self._regrouper or Regrouper(self.extractor)
        call = self._regrouper.held(batch.inputs)
        if call is None:
            n_done = self._run_window()
            self._keep(waiting, *self._with_room(functools.partial(self.extractor, batch.inputs)))
            return n_done + 1
        self._window.append(waiting._replace(call=call))
        held = [tensor for call in self._calls() for _, tensor in call.leaves()]
        is_large = sum(tensor.nbytes for tensor in held) > budget_of().scratch_bytes
        is_full = _ends_window(waiting.number) or is_large
        return self._run_window() if is_full else 0

    def _calls(self) -> list[Call]:
        return [waiting.call for waiting in self._window if waiting.call is not None]

    def _run_window(self) -> int:
        calls = self._calls()
        window = self._window
        self._window = []
        if self._regrouper is None or not window:
            return 0
        regrouped = self._with_room(functools.partial(self._regrouper.extract, calls))
        for place, waiting in enumerate(window):
            plain = functools.partial(self.extractor.follow, [calls[place]])
            self._keep(waiting, *(regrouped[place] if regrouped else self._with_room(plain)))
        return len(window)

    def _keep(self, waiting: _Waiting, by_layer: ByLayer, views: int) -> None:
        self.device = next(iter(by_layer.values())).values.device
        with self._naming(waiting.number):
            shape = alignment.shape_of(by_layer, views)
            rows = self._note(shape, waiting)
            if self.see is not None:
                self.see(waiting.batch, by_layer)
        features = {name: rows.rows_of(layer.values) for name, layer in by_layer.items()}
        journal = self.journal
        fingerprint = waiting.fingerprint
        source = None if journal is None else self._source(None)

        def keep(kept: dict[str, Tensor]) -> None:
            if journal is not None and fingerprint is not None and source is not None:
                journal.append(fingerprint.result(), shape, kept, source)
            elif len(rows.examples):
                self._features.append(kept if self.keep is None else self.keep(kept))

        downloads = journal is not None or (self.keep is None and self._features.is_on_host)
        self._backlog.add(
            features, downloads, functools.partial(self._naming, waiting.number), keep
        )

    def _note(self, shape: Shape, waiting: _Waiting) -> Aligned:
        batch = waiting.batch
        has_tokens = len(shape.grid) > 1
        call = (waiting.call or self.extractor.planned_call(batch.inputs)) if has_tokens else None
        unpadded = None if call is None else self.extractor.given_mask(call)
        if self._drawer is None:
            rows = alignment.aligned(shape, batch, self._n_leading if has_tokens else 0, unpadded)
        else:
            rows = self._drawer(batch, shape.n_examples)
        numbers = (self._n_examples + rows.examples) * self.ranks.size + self.ranks.rank
        if len(numbers):
            self._notes.append(rows._replace(examples=numbers))
        self._n_examples += shape.n_examples
        self._has_several_rows |= has_tokens or shape.views > 1 or self._drawer is not None
        return rows

    @functools.cached_property
    def _n_leading(self) -> int:
        return Declared(self.extractor.backbone).leading_tokens()

    def _source(self, identity: Identity | None) -> Source:
        extractor = self.extractor
        origin = Origin.of(extractor.reading, extractor.pool, extractor.normalize, identity)
        return Source(origin, self._findings, tuple(self.doubts.said))

    def _naming(self, number: int) -> contextlib.AbstractContextManager[None]:
        return naming(f"{self.place}batch {number}")

    def _with_room(self, extract: Callable[[], T]) -> T:
        """Run the pass, and free the kept features' memory if a longer batch needs it."""
        try:
            return extract()
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            was_behind = len(self._backlog) > 0
            self._backlog.settle()
            if not (self._features.move_to_host() or was_behind):
                raise
        return extract()  # outside the handler, whose traceback holds the failed pass's tensors

    @contextlib.contextmanager
    def _in_step(self) -> Iterator[None]:
        backbone = self.extractor.backbone
        sharded = sharded_modules(backbone)
        if not sharded:
            yield
            return
        self.extractor.lockstep = lockstep = Lockstep(self.ranks)
        try:
            with lockstep.until_all_finish(functools.partial(while_frozen, backbone)):
                yield
        finally:
            self.extractor.lockstep = None
            for module in sharded:  # the outermost would keep its weights for a backward pass
                if hasattr(module, "reshard"):
                    module.reshard()

    def _shared(self, features: dict[str, Tensor]) -> dict[str, Tensor]:
        """Tell a rank that had no batches how they are read, from one that had some."""
        extractor = self.extractor
        remedies = [tested.remedy for tested in extractor.remedies.values()]
        remedy = max(self.ranks.gather(max([extractor.reading.remedy, Remedy.MASKED, *remedies])))
        plan = (extractor.reading, self._findings) if len(self._notes.examples) else None
        known = next(filter(None, self.ranks.gather(plan)), None)
        if known is None:
            raise ValueError(
                "loader gave no examples. Pass one that has labelled batches and is not used up."
            )
        extractor.reading, self._findings = known
        extractor.learn(remedy=remedy)
        return joining.like_the_others(features, self.ranks)


def _ends_window(number: int) -> bool:
    """True if a window of batches is full. The first have 1, 2 and 4, to show faults early."""
    return number in (0, 2) or number % _WINDOW == _WINDOW - 2


def _length_of(loader: object) -> int | None:
    try:
        return len(loader) if isinstance(loader, Sized) else None
    except TypeError:  # a DataLoader of a data set that has none
        return None


def require_batches(loader: object) -> None:
    if not yields_batches(loader):
        raise TypeError(
            f"loader must yield batches, and {type(loader).__name__} does not. "
            "For a single batch, pass [(inputs, y)]."
        )
