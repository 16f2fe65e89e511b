"""The plan for reading a backbone."""

import dataclasses
import enum
from collections.abc import Mapping

from torch_aihs.extraction.modules import OUTPUT
from torch_aihs.extraction.pooling import Layout


class Remedy(enum.IntEnum):
    """A way to keep padding out of the features.

    They are in order of cost, and each works wherever a cheaper one does.
    """

    MASKED = enum.auto()  # leave the padded positions out of the pooling
    SHIFTED = enum.auto()  # also move the padding to the right before the pass
    TRIMMED = enum.auto()  # cut the padding off, and run one pass for each length


@dataclasses.dataclass(frozen=True)
class Reading:
    """How to call a backbone and read its outputs. `survey` finds it, and a fitted probe keeps it.

    Its mappings are never written to. Whoever learns more makes a new reading.

    Attributes:
        layers: The modules whose outputs are read. It is empty until a pass has shown which
            the `request` means.
        request: What the user passed as `layers`.
        embeddings: The block whose input is the layer named "embeddings".
        entry: The attribute of the backbone that is called, or `OUTPUT` for the backbone itself.
        signature: That of the call which the first batch took. Like batches take no other.
        has_views: Whether that call folded several views of each example into the batch.
        has_row_each: Whether it gave a row for each example, as every call must then do.
        flattened: The layers whose first axis counts the examples' tokens, and not the examples.
        layouts: The axes of each layer's output. A layer that is not listed has the usual ones.
        batch_axis: The axis of the inputs that counts the examples.
        transposed: Whether the batch and time axes are swapped before the backbone is called.
        mask_polarities: The value that marks real positions, for each mask whose name does not
            imply it.
        mask_module: The module that receives a padding mask, if the backbone builds its own.
        uses_layer_masks: Whether a layer with other tokens than the input's is pooled under the
            mask that it is given itself.
        pool_argument: The input that a pooling function names as its second argument.
        skip_first, skip_ids: The tokens that pooling leaves out, besides padding.
        stops_early: Whether a pass may end once it has given every layer.
        tolerance: The relative difference between two passes that rounding can explain.
        tests_padding: Whether padded batches are tested to choose a remedy.
        remedy: The costliest that a training batch needed. Compiled code cannot run the test, so
            it uses this one.
        by_dimensions: Whether to follow the rules of probes that were saved without a reading.
            Layouts are then the usual ones. The only mask is an `attention_mask` that the
            outermost module takes, and it applies only to (batch, tokens, features).
    """

    layers: tuple[str, ...]
    entry: str = OUTPUT
    layouts: Mapping[str, Layout] = dataclasses.field(default_factory=dict)
    batch_axis: int = 0
    transposed: bool = False
    mask_polarities: Mapping[str, bool] = dataclasses.field(default_factory=dict)
    mask_module: str | None = None
    tolerance: float = 1.0
    tests_padding: bool = False
    remedy: Remedy = Remedy.MASKED
    by_dimensions: bool = False
    request: tuple[str | int, ...] = ()
    embeddings: str | None = None
    signature: str | None = None
    has_views: bool | None = None
    has_row_each: bool = False
    flattened: tuple[str, ...] = ()
    uses_layer_masks: bool = False
    pool_argument: str | None = None
    skip_first: int = 0
    skip_ids: tuple[int, ...] = ()
    stops_early: bool = False
