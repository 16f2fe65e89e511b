"""The plan for reading a backbone."""

import dataclasses
import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch_aihs.extraction.modules import OUTPUT
from torch_aihs.extraction.pixels import Patches
from torch_aihs.extraction.sites import Input, Site


class Remedy(enum.IntEnum):
    """A way to keep padding out of the features.

    They are in order of cost, and each works wherever a cheaper one does.
    """

    MASKED = enum.auto()  # leave the padded positions out of the pooling
    SHIFTED = enum.auto()  # also move the padding to the right before the pass
    TRIMMED = enum.auto()  # cut the padding off, and run one pass for each length


class Fillers(NamedTuple):
    """The ids that a model declares for padding, which serve a batch that has no mask.

    Attributes:
        pad: The id that only ever pads, if there is one.
        ends: The ids that may pad, but may also be a text's own first or last token.
        argument: The name under which the backbone takes a mask, if it does.
    """

    pad: int | None = None
    ends: tuple[int, ...] = ()
    argument: str | None = None


@dataclasses.dataclass(frozen=True)
class Reading:
    """How to call a backbone and read it. `survey` finds it, and a fitted probe keeps it.

    Its mappings are never written to.

    Attributes:
        sites: Where each layer is read. It is empty until a pass has shown what `request` means.
        request: What the user passed as `layers`.
        entry: The attribute of the backbone that is called, or `OUTPUT` for the backbone itself.
        signature: That of the call which the first batch took. Every batch takes its nearest.
        ignored: The first batch's entries that this call left out. None allows any.
        has_views: Whether that call folded several views of each example into the batch.
        has_row_each: Whether it gave a row for each example, as every call must then do.
        batch_size: The only number of examples that the backbone takes, if it is so particular.
        batch_axis: The axis of the inputs that counts the examples.
        transposed: Whether the batch and time axes are swapped before the backbone is called.
        mask_polarities: The value that marks real positions, for each mask whose name does not
            imply it.
        lengths_axis: The axis that the inputs' lengths measure, once the examples come first.
        mask_module: The module that receives a padding mask, if the backbone builds its own.
        uses_layer_masks: Whether a layer with other tokens than the input's is pooled under the
            mask that it is given itself.
        pool_argument: The input that a pooling function names as its second argument.
        skip_first, skip_ids: The tokens that pooling leaves out, besides padding.
        vocabulary: The fingerprint of the tokenizer's, if the inputs were texts.
        stops_early: Whether a pass may end once it has given every layer.
        patches: How the backbone cuts an image into tokens, if maps are read.
        tolerance: The relative difference between two passes that rounding can explain.
        tests_padding: Whether padded batches are tested to choose a remedy.
        remedy: The costliest that a training batch needed. Compiled code cannot run the test, so
            it uses this one.
        by_dimensions: Whether to follow the rules of probes that were saved without a reading.
            Layouts are then the usual ones. The only mask is an `attention_mask` that the
            outermost module takes, and it applies only to (batch, tokens, features).
    """

    sites: Mapping[str, Site]
    entry: str = OUTPUT
    batch_axis: int = 0
    transposed: bool = False
    mask_polarities: Mapping[str, bool] = dataclasses.field(default_factory=dict)
    lengths_axis: int | None = None
    mask_module: str | None = None
    tolerance: float = 1.0
    tests_padding: bool = False
    remedy: Remedy = Remedy.MASKED
    by_dimensions: bool = False
    request: tuple[str | int | Input, ...] = ()
    signature: str | None = None
    ignored: tuple[str, ...] | None = None
    has_views: bool | None = None
    has_row_each: bool = False
    batch_size: int | None = None
    fillers: Fillers = Fillers()  # noqa: RUF009
    uses_layer_masks: bool = False
    pool_argument: str | None = None
    skip_first: int = 0
    skip_ids: tuple[int, ...] = ()
    vocabulary: str | None = None
    stops_early: bool = False
    patches: Patches = Patches()  # noqa: RUF009

    @property
    def layers(self) -> tuple[str, ...]:
        return tuple(self.sites)

    def whole_of(self, layer: str) -> str:
        """Return the name under which a pass reads the layer. All of a module's heads share one."""
        site = self.sites[layer]
        return layer if site.head is None else site.whole.name

    def wholes(self) -> dict[str, Site]:
        return {self.whole_of(layer): site.whole for layer, site in self.sites.items()}

    def with_site(self, whole: str, **changes: Any) -> "Reading":
        """Return the reading with these changes to each site that is read under that name."""
        sites = {
            layer: site._replace(**changes) if self.whole_of(layer) == whole else site
            for layer, site in self.sites.items()
        }
        return dataclasses.replace(self, sites=sites)
