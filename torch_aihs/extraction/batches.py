"""Taking a loader's batches apart into inputs, targets, weights and groups."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils.data import default_collate

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.extraction import declarations, masks, modules
from torch_aihs.extraction.adapters import Declared
from torch_aihs.extraction.buffer import Buffer
from torch_aihs.extraction.calls import (
    GROUPS_KEY,
    TARGET_KEYS,
    WEIGHT_KEY,
    describe,
)
from torch_aihs.extraction.labels import LabelReader, as_before, by_name, names_in
from torch_aihs.inputs.arrays import as_tensor
from torch_aihs.inputs.columns import Columns
from torch_aihs.inputs.groups import GroupIds

Unpack = Callable[[Any], Any]
Say = Callable[[str], None]
_PAIR = "unpack=lambda batch: batch[:2]"
# A subset's indices are distinct, and lie within a few times their count of each other.
_FEWEST_INDICES = 10
_SPARSEST_INDICES = 20


class Batch(NamedTuple):
    """The tensors are copies on the host, so that a worker's shared memory is released."""

    inputs: Any
    labels: dict[str, Tensor]
    weight: Tensor | None
    groups: Tensor | None
    as_given: tuple[Any, ...]  # the same four, with no conversion but a tokenizer's

    @property
    def n_examples(self) -> int | None:
        """As the labels tell."""
        return next(map(len, self.labels.values()), None)


class Reader:
    """Reads one loader's batches. say(message) hears of each reading that could be another.

    Attributes:
        collated: Whether torch's default collation built the batches.
        labels: The reader of each set of labels.
        columns: The names of the batches' data frames, to which later ones are matched.
    """

    def __init__(
        self,
        loader: object,
        unpack: Unpack | None,
        tokenized: Callable[[Any], Any],
        backbone: nn.Module,
        say: Say,
        needs_labels: bool,
        may_repeat: bool = False,
        has_masks: bool = False,
    ) -> None:
        self.collated = getattr(loader, "collate_fn", None) is default_collate
        self.labels: dict[str, LabelReader] = {}
        self.group_ids = GroupIds()
        self.columns = Columns()
        self._whole_size = declarations.whole_size(loader)
        self._unpack = unpack
        self._tokenized = tokenized
        self._backbone = backbone
        self._say = say
        self._needs_labels = needs_labels
        self._may_repeat = may_repeat
        self._has_masks = has_masks
        self._thirds = Buffer()
        # What the first batch that could show it had. Every later one must agree.
        self._has_groups: bool | None = None
        self._has_labels: bool | None = None

    def __call__(self, batch: Any) -> Batch:
        inputs, y, weight, groups = self._items(
            batch if self._unpack is None else self._unpack(batch)
        )
        inputs = self._tokenized(inputs)
        given = inputs, y, weight, groups
        self.columns, inputs, y = self.columns.matched(inputs, y)
        if weight is not None:
            weight = as_tensor(WEIGHT_KEY, weight).detach().to("cpu", copy=True).double()
        labels = self._labels(y, inputs)
        is_empty = any(not len(values) for values in labels.values())
        return Batch(inputs, labels, weight, None if is_empty else self._groups(groups), given)

    def _items(self, batch: Any) -> tuple[Any, Any, Any, Any]:
        """The inputs, labels, weights and groups."""
        if isinstance(batch, Mapping):
            takes_groups = GROUPS_KEY in modules.parameters_of(modules.unwrapped(self._backbone))
            return *self._of_mapping(batch), None if takes_groups else batch.get(GROUPS_KEY)
        is_sequence = isinstance(batch, tuple | list) and not isinstance(batch, PackedSequence)
        if not self._needs_labels:
            if not is_sequence or all(isinstance(item, str) for item in batch):
                return batch, None, None, None
            if len(batch) == 1:
                return batch[0], None, None, None
        if not is_sequence or len(batch) < 2:
            raise TypeError(
                f"expected (x, y), (x, y, sample_weight) or a dict, and got {describe(batch)}. "
                "Pass unpack=lambda batch: (inputs, y) to say where they are."
            )
        if self._unpack is None:
            return *self._of_sequence(batch), None
        if len(batch) > 4:
            raise TypeError(
                f"unpack returned {len(batch)} items. Return (inputs, y), (inputs, y, weight) or "
                "(inputs, y, weight, groups)."
            )
        inputs, y, weight, groups = (*batch, None, None)[:4]
        return inputs, y, weight, groups

    def _labels(self, y: Any, inputs: Any) -> dict[str, Tensor]:
        given = by_name(y)
        if self._needs_labels and len(given) != 1:
            raise ValueError(
                f"y holds {len(given)} sets of labels, and a probe fits one. Pick it with unpack=, "
                "or keep them all with a FeatureExtractor."
            )
        error = "the batches do not all have the same sets of labels. Give them all the same."
        self._has_labels = as_before(self._has_labels, bool(given), error)
        if not self.labels:
            allows_missing = self._has_masks or not self._needs_labels
            self.labels = {
                name: LabelReader(self.collated, allows_missing, self._say) for name in given
            }
        if set(given) != set(self.labels):
            raise ValueError(error)
        return {name: read(given[name], inputs) for name, read in self.labels.items()}

    @property
    def has_groups(self) -> bool:
        return bool(self._has_groups)

    def _groups(self, groups: Any) -> Tensor | None:
        error = "only some batches have groups. Give them in all, or in none."
        self._has_groups = as_before(self._has_groups, groups is not None, error)
        return None if groups is None else self.group_ids.encode(groups).clone()

    def weights_are_indices(self, drawn: Tensor | None, ranks: Ranks, say: Say) -> bool:
        """True if the third items only numbered the examples, which shows once all are read.

        Args:
            drawn: The indices that the loader's sampler drew, if they are known.
        """
        own = self._thirds.finish() if len(self._thirds) else None
        shares = ranks.gather(own)
        if all(share is None for share in shares):
            return False
        are_drawn = own is None or (drawn is not None and own.tolist() == drawn.tolist())
        if not ranks.any(not are_drawn):
            return True
        values = torch.cat([share for share in shares if share is not None])
        # A DistributedSampler repeats up to one example for each further rank.
        is_index = _could_be_indices(values, repeats=ranks.size - 1)
        if is_index and not values.is_floating_point():
            has_gaps = values.max() - values.min() >= len(values)
            if has_gaps and not ranks.any(int(values.max()) < self._whole_size):
                say(
                    "The batches' third item holds distinct whole numbers, and is ignored as an "
                    "index. If it is a weight, pass unpack=lambda batch: batch, and if not, "
                    f"{_PAIR}."
                )
            return True
        _refuse_integers(values)
        if is_index:
            say(
                "The batches' third item holds whole numbers, and is used as each example's "
                f"weight. If it is an index, a group or a length, pass {_PAIR}. If it is a "
                "weight, unpack=lambda batch: batch says so."
            )
        return False

    def _of_mapping(self, batch: Mapping[str, Any]) -> tuple[Any, Any, Any]:
        key = next((key for key in TARGET_KEYS if key in batch), None)
        if key is None and self._needs_labels:
            raise ValueError(
                f"the batch has the keys {list(batch)}, and no targets. Put them under one of "
                f"{list(TARGET_KEYS)}, or pass unpack=lambda batch: (inputs, y)."
            )
        for other in {"weight", "weights", "sample_weights"} & set(batch):
            if WEIGHT_KEY not in batch:
                self._say(
                    f"The batches' {other!r} does not weight the examples. If it should, name it "
                    f"{WEIGHT_KEY!r}. Either way, unpack= can say what the batches hold."
                )
        return batch, None if key is None else batch[key], batch.get(WEIGHT_KEY)

    def _of_sequence(self, batch: Sequence[Any]) -> tuple[Any, Any, Any]:
        extras = [numbers for numbers in map(_numbers, batch[2:]) if numbers is not None]
        if not extras:
            return batch[0], batch[1], None
        _refuse_spread_inputs(batch, self._backbone, ambiguous=len(extras) > 1)
        third = extras[0].detach()
        third = third[:, 0] if third.shape[1:] == (1,) else third
        if third.ndim == 1:
            if not self._may_repeat and len(third.unique()) < len(third) - 1:  # so, no index
                _refuse_integers(third)
            self._thirds.append(third)
            return batch[0], batch[1], third
        self._say(
            "The batches' third item is not one number for each example, and is ignored. If it "
            f"is an input or a weight, say so with unpack=, and if not, pass {_PAIR}."
        )
        return batch[0], batch[1], None


def _refuse_integers(thirds: Tensor) -> None:
    if not thirds.is_floating_point() and (thirds != 1).any():
        raise ValueError(
            "The batches' third item holds integers, which could be ids as well as weights. If "
            f"they are no weights, pass {_PAIR}, or for groups, unpack=lambda b: (b[0], b[1], "
            "None, b[2]). If they are, make them floats, or pass unpack=lambda batch: batch."
        )


def _refuse_spread_inputs(batch: Sequence[Any], backbone: nn.Module, ambiguous: bool) -> None:
    """Refuse a tuple in which the inputs take more than the first place."""
    places = _places_of_inputs(batch, backbone)
    if len(places) == 1 and not ambiguous:
        return
    guess = "(b[0], b[1])"
    if len(places) > 1:
        rest = [place for place in range(len(batch)) if place not in places.values()]
        numeric = [place for place in rest if isinstance(batch[place], Tensor)] or rest
        inputs = ", ".join(f"{name!r}: b[{place}]" for name, place in places.items())
        guess = f"({{{inputs}}}, b[{numeric[-1]}])"
    raise ValueError(
        f"the items ({', '.join(map(describe, batch))}) are not (inputs, y, sample_weight). Say "
        f"which are the inputs and the targets, perhaps with unpack=lambda b: {guess}"
    )


def _places_of_inputs(batch: Sequence[Any], backbone: nn.Module) -> dict[str, int]:
    """Where in the tuple the backbone's arguments seem to lie."""
    parameters = modules.parameters_of(modules.unwrapped(backbone))
    names = modules.positional_names(parameters)
    places = {names[0] if names else "inputs": 0}
    if not isinstance(batch[0], Tensor):
        return places
    mask_place = _place_of_mask(batch)
    if mask_place is not None:
        fixed = [name for name in names if masks.fixed_polarity(name) is not None]
        likely = [name for name in names if masks.is_mask_name(name)]
        places[[*fixed, *likely, "attention_mask"][0]] = mask_place
    # A model in parts may run without the inputs of its other parts.
    is_whole = len(Declared(backbone).entries(for_embedding=False)) == 1
    for place, name in enumerate(names[: len(batch) - 1]):
        is_needed = is_whole and parameters[name].default is parameters[name].empty
        holds_lengths = masks.is_lengths_name(name) and _are_lengths(batch[place], batch[0])
        if name not in places and place not in places.values() and (is_needed or holds_lengths):
            places[name] = place
    return places


def _place_of_mask(batch: Sequence[Any]) -> int | None:
    places = [
        place
        for place, item in enumerate(batch[1:], start=1)
        if isinstance(item, Tensor) and item.shape == batch[0].shape[:2]
        if item.shape[1:] != (1,) and masks.looks_like_mask(item)
    ]
    # A mask of tokens has more ones than their type ids do.
    return max(places, key=lambda place: float(batch[place].float().mean()), default=None)


def _are_lengths(item: Any, main: Tensor) -> bool:
    if not isinstance(item, Tensor) or item.shape != main.shape[:1]:
        return False
    return masks.axis_of_lengths(item, main) is not None and bool(item.min() > 0)


def _could_be_indices(values: Tensor, repeats: int) -> bool:
    if values.dtype == torch.bool or len(values) < 3 or (values != values.long()).any():
        return False
    distinct = values.long().unique()
    n = len(distinct)
    low = int(distinct[0])
    span = int(distinct[-1] - distinct[0]) + 1
    if n < len(values) - repeats or low < 0:
        return False
    if span == n and low < 2:  # 1 to n could be weights that favour recent examples
        return low == 0
    return n >= _FEWEST_INDICES and span <= _SPARSEST_INDICES * n


def _numbers(item: Any) -> Tensor | None:
    if isinstance(item, Tensor):
        return item
    if item is None or isinstance(item, Mapping) or names_in(item):
        return None
    try:
        return as_tensor(WEIGHT_KEY, item)
    except TypeError:
        return None
