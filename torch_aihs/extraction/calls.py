"""The ways in which a batch's inputs might be passed to a backbone, and parts of such a call."""

# A strict torch.export cannot trace the annotations of nested functions.
from __future__ import annotations

import contextlib
import dataclasses
import inspect
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torch_aihs.extraction import masks
from torch_aihs.extraction.modules import parameters_within, positional_names
from torch_aihs.inputs.arrays import as_tensor

TARGET_KEYS = ("labels", "label", "targets", "target", "y")
WEIGHT_KEY = "sample_weight"
GROUPS_KEY = "groups"
Parameters = Mapping[str, inspect.Parameter]


@dataclasses.dataclass(frozen=True)
class Call:
    """A backbone's arguments.

    Attributes:
        positional: The positional arguments, under their parameters' names.
        named: The keyword arguments.
        spare: Masks and lengths that the backbone does not take.
        views: How many views of each example were folded into the batch, or 0.
        axis: The axis that counts the examples in the sequences: 1 where time comes first.
        dropped: The entries of the inputs that it leaves out.
        has_implied_mask: Whether its mask was made from the model's padding id.
    """

    positional: dict[str, Any]
    named: dict[str, Any] = dataclasses.field(default_factory=dict)
    spare: dict[str, Any] = dataclasses.field(default_factory=dict)
    views: int = 0
    axis: int = 0
    dropped: tuple[str, ...] = ()
    has_implied_mask: bool = False

    def leaves(self) -> list[tuple[str, Tensor]]:
        """Every tensor, under the nearest name."""
        return list(_leaves("", [self.positional, self.named, self.spare]))

    def main(self) -> Tensor | None:
        """The input proper: the first of most dimensions that is no mask."""
        tensors = [
            tensor
            for name, tensor in _leaves("", [self.positional, self.named])
            if not masks.is_mask_name(name)
        ]
        most = max([0, *(tensor.ndim for tensor in tensors)])
        return next((tensor for tensor in tensors if tensor.ndim == most > 0), None)

    def count(self) -> int | None:
        """The number of examples, if the call can be cut into them."""
        main = self.main()
        first = next(iter({**self.positional, **self.named}.values()), None)
        if first is not None and _is_list_of_examples(first):
            return len(first) if len(self.positional) + len(self.named) == 1 else None
        if main is None or main.ndim <= self.axis:
            return None
        n = main.shape[self.axis]
        follows = (
            tensor.ndim == 0 or tensor.shape[self._axis(name, tensor)] in (1, n) or "mask" in name
            for name, tensor in self.leaves()
        )
        return n if all(follows) else None

    def token_ids(self) -> Tensor | None:
        """The input if it could be tokens' ids, of shape (examples, tokens)."""
        ids = dict(self.leaves()).get("input_ids", self.main())
        if ids is None or ids.ndim != 2 or ids.is_floating_point():
            return None
        return ids.movedim(self.axis, 0)

    def mask(
        self, polarities: Mapping[str, bool], lengths_axis: int | None, target_side: bool = False
    ) -> Tensor | None:
        return masks.find_mask(*self._examples_first(target_side), polarities, lengths_axis)

    def lengths_axis(self) -> int | None:
        named, main = self._examples_first(target_side=False)
        lengths = None if main is None else masks.lengths_among(named, main)
        return None if main is None or lengths is None else masks.axis_of_lengths(lengths, main)

    def polarities(self) -> dict[str, bool]:
        return masks.polarities_of(*self._examples_first(target_side=False))

    def _examples_first(self, target_side: bool) -> tuple[list[tuple[str, Tensor]], Tensor | None]:
        """One side's tensors, and the main one."""
        named = [
            (name, tensor.movedim(self._axis(name, tensor), 0) if tensor.ndim else tensor)
            for name, tensor in self.leaves()
            if masks.is_target_side(name) == target_side
        ]
        main = None if target_side else self.main()
        if main is not None and main.ndim > 1:
            main = main.movedim(self.axis, 0)
        return named, main

    def take(self, rows: list[int]) -> Call:
        """The call for these examples alone."""
        n = self.count()

        def pick(name: str, value: Any) -> Any:
            if isinstance(value, Tensor):
                axis = self._axis(name, value)
                if value.ndim and value.shape[axis] == n:
                    return value.index_select(axis, torch.tensor(rows, device=value.device))
            elif _is_list_of_examples(value) and len(value) == n:
                return [value[row] for row in rows]
            return value

        return self.map(pick, whole_lists=True)

    def gather(self, positions: Tensor, length: int) -> Call:
        """The call with only these positions, of shape (examples, any), of `length` in all."""
        # Beside a text, an image may be as wide as the text is long.
        most_axes = 3 if self.token_ids() is not None else math.inf

        def pick(name: str, tensor: Any) -> Any:
            if not isinstance(tensor, Tensor) or tensor.ndim < 2 or masks.is_target_side(name):
                return tensor
            if tensor.ndim > most_axes and masks.fixed_polarity(name) is None:
                return tensor
            axis = self._axis(name, tensor)
            rows = tensor.movedim(axis, 0)
            if length not in rows.shape[1:] or len(rows) != len(positions):
                return tensor
            time = rows.shape[1:].index(length) + 1
            index = positions.to(tensor.device)
            examples = torch.arange(len(rows), device=index.device)[:, None]
            picked = rows.movedim(time, 1)[examples, index]
            return picked.movedim(1, time).movedim(0, axis).contiguous()

        return self.map(pick)

    def transposed(self) -> Call:
        """The call with the examples' axis and time's swapped, in the sequences."""
        swapped = self.map(
            lambda name, part: part.transpose(0, 1) if self._is_sequence(name, part) else part
        )
        return dataclasses.replace(swapped, axis=1 - self.axis)

    def map(self, change: Callable[[str, Any], Any], whole_lists: bool = False) -> Call:
        groups = [self.positional, self.named, self.spare]
        positional, named, spare = (_mapped("", group, change, whole_lists) for group in groups)
        return dataclasses.replace(self, positional=positional, named=named, spare=spare)

    def signature(self) -> str:
        """Equal for calls that differ only in their values and sizes."""
        leaves = _leaves("", [self.positional, self.named])
        tensors = [f"{name}: {tensor.dtype} {tensor.ndim}" for name, tensor in leaves]
        kinds = [type(value).__name__ for value in self.positional.values()]
        return "; ".join(
            [*sorted(set(tensors)), *kinds, *sorted(self.named), *["views"] * bool(self.views)]
        )

    def __str__(self) -> str:
        named = [f"{name}={describe(value)}" for name, value in self.named.items()]
        return ", ".join([*map(describe, self.positional.values()), *named])

    def _axis(self, name: str, tensor: Tensor) -> int:
        """The one that counts this tensor's examples."""
        return 1 if self.axis == 1 and self._is_sequence(name, tensor) else 0

    def _is_sequence(self, name: str, value: Any) -> bool:
        main = self.main()
        if main is None or not isinstance(value, Tensor) or masks.fixed_polarity(name) is not None:
            return False
        return value.ndim > 1 and value.shape[:2] == main.shape[:2]


def calls_for(
    inputs: Any,
    parameters: Parameters,
    backbone: nn.Module,
    dtype: torch.dtype | None,
    for_pool: str | None = None,
) -> Iterator[Call]:
    """The plain reading first. The others are for a backbone that refuses it.

    `for_pool` names an input to keep for the pooling function.
    """
    converted = _converted("", inputs, densifies=isinstance(backbone, nn.Identity))
    as_given = _mapped("", inputs, _from_numpy, False)
    forms = [converted] if form_of(converted) == form_of(as_given) else [converted, as_given]
    for form in forms:
        for call in _calls_of(form, parameters, backbone, dtype):
            if isinstance(form, Mapping) and for_pool in form and for_pool not in call.named:
                call = dataclasses.replace(
                    call, spare={**call.spare, str(for_pool): form[for_pool]}
                )
            yield call


def _calls_of(
    inputs: Any, parameters: Parameters, backbone: nn.Module, dtype: torch.dtype | None
) -> Iterator[Call]:
    if isinstance(inputs, Mapping):
        forms = _forms_of_mapping(inputs, parameters, backbone)
    else:
        forms = _forms_of_sequence(inputs, parameters)
    refused = []
    for call in forms:
        refused.append(call)
        yield from _in_dtypes(call, dtype)
    for call in refused:
        main = call.main()
        if main is not None and main.ndim > 2:
            yield from _in_dtypes(_folded(call, main.shape[:2]), dtype)


def distance(signature: str, planned: str) -> tuple[int, int]:
    """Count the plan's kinds of tensor that a call lacks, and then the names that differ."""
    kinds, names = _parts_of(signature)
    planned_kinds, planned_names = _parts_of(planned)
    return len(planned_kinds - kinds), len(names ^ planned_names)


def _parts_of(signature: str) -> tuple[set[str], set[str]]:
    """Any batch may add or lack padding's masks, or views, so those are left out."""
    parts = [part.partition(": ")[::2] for part in signature.split("; ")]
    parts = [(name, kind) for name, kind in parts if not _tells_padding(name)]
    return {kind for _, kind in parts if kind}, {name for name, _ in parts} - {"views", "Tensor"}


def describe(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"{str(value.dtype).removeprefix('torch.')} {tuple(value.shape)}"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {describe(part)}" for key, part in value.items()) + "}"
    if type(value) in (tuple, list) and len(value) <= 4 and not _is_list_of_examples(value):
        return "(" + ", ".join(map(describe, value)) + ")"
    return type(value).__name__


def form_of(value: Any) -> Hashable:
    """A key that is equal for inputs which differ only in their values and sizes."""
    if isinstance(value, Tensor):
        return value.dtype, value.ndim
    if isinstance(value, Mapping):
        return tuple((key, form_of(part)) for key, part in value.items())
    if type(value) in (tuple, list) and len(value) <= 4 and not _is_list_of_examples(value):
        return tuple(map(form_of, value))
    return type(value).__name__


def is_collated_list(value: Any) -> bool:
    """Whether it has the form that torch's default collation gives to each example's list."""
    return (
        isinstance(value, list | tuple)
        and len(value) > 0
        and all(isinstance(part, Tensor) and part.ndim == 1 for part in value)
        and all(part.shape == value[0].shape for part in value)
    )


def _forms_of_sequence(inputs: Any, parameters: Parameters) -> Iterator[Call]:
    """Tensors by position, where there are several parameters. Else the inputs go whole."""
    names = positional_names(parameters)
    first = names[0] if names else "0"
    several = isinstance(inputs, tuple | list) and not isinstance(inputs, PackedSequence)
    several = several and len(inputs) > 0 and all(isinstance(part, Tensor) for part in inputs)
    if not several:
        yield Call({first: inputs})
        return
    names += [str(place) for place in range(len(names), len(inputs))]
    spread = Call(dict(zip(names, inputs, strict=False)))
    whole = Call({first: inputs})
    yield from (spread, whole) if len(parameters) > 1 else (whole, spread)

    may_be_masked = len(inputs) == 2 and inputs[1].shape == inputs[0].shape[:2]
    if may_be_masked and masks.looks_like_mask(inputs[1]):
        takers = [name for name in parameters if masks.fixed_polarity(name) is not None]
        if takers:
            yield Call({first: inputs[0]}, named={takers[0]: inputs[1]})
        else:
            yield Call({first: inputs[0]}, spare={"mask": inputs[1]})
    elif all(part.shape == inputs[0].shape and part.ndim > 1 for part in inputs):
        yield Call({first: torch.stack(tuple(inputs), 1).flatten(0, 1)}, views=len(inputs))


def _forms_of_mapping(
    inputs: Mapping[str, Any], parameters: Parameters, backbone: nn.Module
) -> Iterator[Call]:
    ours = [*TARGET_KEYS, WEIGHT_KEY]
    if GROUPS_KEY not in parameters:
        ours.append(GROUPS_KEY)
    given = {key: inputs[key] for key in inputs if key not in ours}
    first = next(iter(parameters), "0")

    def call(positional: dict[str, Any], named: dict[str, Any]) -> Call:
        spare = {key: given[key] for key in given if key not in named and _tells_padding(str(key))}
        passed = positional.values()
        left = [key for key in given if key not in named and key not in spare]
        dropped = tuple(str(key) for key in left if all(given[key] is not it for it in passed))
        return Call(positional, named, spare, dropped=dropped)

    named = {key: value for key, value in given.items() if key in parameters}
    tensors = [value for value in given.values() if isinstance(value, Tensor)]
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    if not named and len(tensors) == 1:
        yield call({first: tensors[0]}, {})
    if takes_any:
        yield call({}, given)
    if named:
        yield call({}, named)
    else:
        yield Call({first: given})
    if takes_any:  # perhaps only to hand them on
        known = parameters_within(backbone)
        if known & set(given):
            yield call({}, {key: value for key, value in given.items() if key in known})
    rest = [
        value
        for key, value in given.items()
        if isinstance(value, Tensor) and value.ndim > 1 and key not in named
        if not masks.is_mask_name(str(key))
    ]
    if len(rest) == 1 and first not in named:
        yield call({first: rest[0]}, named)
    stacked = {
        key: torch.stack(tuple(value), 1) for key, value in given.items() if is_collated_list(value)
    }
    if stacked:
        yield from _forms_of_mapping(given | stacked, parameters, backbone)


def _tells_padding(name: str) -> bool:
    return masks.is_mask_name(name) or masks.is_lengths_name(name)


def _in_dtypes(call: Call, dtype: torch.dtype | None) -> Iterator[Call]:
    def is_other(value: Any) -> bool:
        return isinstance(value, Tensor) and value.is_floating_point() and value.dtype != dtype

    yield call
    if dtype is not None and any(is_other(tensor) for _, tensor in call.leaves()):
        yield call.map(lambda _, value: value.to(dtype) if is_other(value) else value)


def _folded(call: Call, leading: torch.Size) -> Call:
    """Each view of an example as an example of its own."""

    def fold(name: str, value: Any) -> Any:
        if not isinstance(value, Tensor) or value.shape[:1] != leading[:1]:
            return value
        has_views = value.shape[:2] == leading
        return value.flatten(0, 1) if has_views else value.repeat_interleave(leading[1], 0)

    return dataclasses.replace(call.map(fold), views=leading[1] * max(call.views, 1))


def _is_list_of_examples(value: Any) -> bool:
    """Texts, or tensors that differ in their first size and so cannot be columns of a batch."""
    if type(value) not in (tuple, list) or not value:
        return False
    if all(isinstance(part, Tensor) and part.ndim for part in value):
        are_alike = len({(part.ndim, part.dtype) for part in value}) == 1
        return are_alike and len(set(map(len, value))) > 1
    return all(isinstance(part, str) for part in value)


def _converted(name: str, value: Any, densifies: bool) -> Any:
    """Whatever the heads would take as an array, as a tensor. The rest is left to the backbone."""
    if isinstance(value, Mapping):
        return {key: _converted(str(key), part, densifies) for key, part in value.items()}
    if isinstance(value, Tensor):
        return value.to_dense() if densifies and value.layout != torch.strided else value
    if hasattr(value, "tocsr"):
        value = value.toarray()
    if (hasattr(value, "__array__") and np.ndim(value) > 0) or _is_nested_numbers(value):
        with contextlib.suppress(TypeError):  # such as a column of texts
            return as_tensor(name or "inputs", value)
    if type(value) in (tuple, list):
        return type(value)(_converted(name, part, densifies) for part in value)
    return value


def _is_nested_numbers(value: Any) -> bool:
    if not isinstance(value, list) or not value or not isinstance(value[0], list):
        return False
    return bool(value[0]) and (isinstance(value[0][0], int | float) or _is_nested_numbers(value[0]))


def _from_numpy(name: str, value: Any) -> Any:
    is_array = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
    return as_tensor("inputs", value) if is_array else value


def _mapped(name: str, value: Any, change: Callable[[str, Any], Any], whole_lists: bool) -> Any:
    if isinstance(value, Mapping):
        return {key: _mapped(str(key), part, change, whole_lists) for key, part in value.items()}
    if type(value) in (tuple, list) and not (whole_lists and _is_list_of_examples(value)):
        return type(value)(_mapped(name, part, change, whole_lists) for part in value)
    return change(name, value)


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Tensor]]:
    if isinstance(value, Tensor):
        yield name, value
    elif isinstance(value, Mapping):
        for key, part in value.items():
            yield from _leaves(str(key), part)
    elif type(value) in (tuple, list):
        for part in value:
            yield from _leaves(name, part)
