"""Checks of the features themselves, whichever backbone gave them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_aihs.extraction import verify
from torch_aihs.extraction.alignment import Aligned
from torch_aihs.extraction.extractor import Extractor
from torch_aihs.extraction.frozen import while_frozen, without_trace
from torch_aihs.extraction.padding import ByLayer
from torch_aihs.features.journal import Journal

_SCANNED_ROWS = 64


def require_finite(name: str, x: Tensor, kept: Tensor) -> None:
    """Refuse features that are not all finite in the dtype in which they are `kept`."""
    faulty = ~kept.isfinite().all(1)
    if not faulty.any():
        return
    features = f"the features of {name or 'the backbone'}"
    if x.isfinite().all():
        raise ValueError(
            f"{features} reach {float(x.abs().max()):.3g}, which overflows dtype={kept.dtype}. "
            "Drop it."
        )
    raise ValueError(
        f"{features} have non-finite values, the first at row {int(faulty.nonzero()[0])}. Remove "
        "every NaN and inf from the inputs, or run a float16 backbone in bfloat16 or float32."
    )


def question_constant(features: dict[str, Tensor], say: Callable[[str], None]) -> None:
    constant = [name for name, x in features.items() if _is_constant(x)]
    if constant:
        say(
            f"Every example has the same features in {constant[0] or 'the output'!r}, so the "
            "probe can learn nothing there. Pool another token, or name a later layer."
        )


def require_same_features(
    journal: Journal, extractor: Extractor, inputs: Any, rows: Aligned
) -> None:
    """Run two examples of the folder's first batch, since code and settings have no fingerprint."""
    call = extractor.planned_call(inputs)

    def run() -> tuple[ByLayer, int]:
        with without_trace(extractor.backbone):
            if call is None or (call.count() or 0) < 2 or not extractor.reading.has_row_each:
                return extractor(inputs)
            return extractor.follow([call.take([0, 1])])

    by_layer, _ = while_frozen(extractor.backbone, run)
    for name, layer in by_layer.items():
        ours = rows.rows_of(layer.values).cpu().double()
        stored = journal.first_rows(name, len(ours))
        rounding = torch.finfo(stored.dtype).eps if stored.is_floating_point() else 0
        tolerance = extractor.reading.tolerance + rounding
        if not ours.isfinite().all() or not verify.are_close(
            ours, stored.double(), ours, tolerance
        ):
            raise journal.refusal(
                "a backbone that gave other values for the same inputs. Its code, a setting or "
                "the precision has changed, which check=False would overlook"
            )


def _is_constant(x: Tensor) -> bool:
    """Up to rounding. Nearly always the first few rows show that it is not."""
    first = x[:1].float()
    blocks = (x[start : start + _SCANNED_ROWS] for start in range(0, len(x), _SCANNED_ROWS))
    return len(x) > 1 and all(torch.allclose(block.float(), first, 1e-6, 0) for block in blocks)
