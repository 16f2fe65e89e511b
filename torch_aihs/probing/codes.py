"""Numbers that stand for a missing label, such as −999 among ages or 255 among ten classes."""

import torch
from torch import Tensor

from torch_aihs.extraction.labels import IGNORED

_AMONG_AMOUNTS = IGNORED, -999, -9999, -99999, 999, 9999, 99999
_FILLING_BYTES = 127, 255, 32767, 65535
# A class's code lies this far beyond twice the next largest index.
_FAR_CLASSES = 20


def rows_with_code(y: Tensor, code: int) -> Tensor:
    """Mark the rows that hold the code in a column whose other values are not half as far out."""
    y = y.reshape(len(y), -1)
    is_code = y.double() == code
    if not is_code.any():
        return is_code.any(1)
    is_near = (y.double() / code >= 0.5) & ~is_code
    return (is_code & ~is_near.any(0) & ~is_code.all(0)).any(1)


def refuse_among_amounts(y: Tensor, weight: Tensor | None) -> None:
    """Refuse a code in any row that has weight."""
    y = y if weight is None else y[weight > 0]
    if not y.numel():
        return
    least, most = y.double().nan_to_num(0).aminmax()
    for code in _AMONG_AMOUNTS:
        if least <= code <= most and (count := int(rows_with_code(y, code).sum())):
            tokens = " For a label on each token, pass pool='tokens'." if y[0].numel() > 1 else ""
            raise ValueError(
                f"y holds {code} in {count} of its rows, far from all its other values, as a code "
                "for a missing target would be. Drop those examples, give them weight 0, or in a "
                f"FeatureSet make them NaN.{tokens} If it is an amount, pass check=False."
            )


def refuse_among_classes(y: Tensor, weight: Tensor | None) -> None:
    """Refuse a lone index far above the others, which fills a byte or a field of nines."""
    values = torch.unique(y if weight is None else y[weight > 0]).long().tolist()
    if len(values) < 2 or values[-1] < 2 * values[-2] + _FAR_CLASSES:
        return
    top = values[-1]
    if set(str(top)) == {"9"} or top in _FILLING_BYTES:
        raise ValueError(
            f"The label {top} lies far above the others, as a code for a missing one would. If it "
            f"is that, map it to {IGNORED} with unpack=. If it is a class, pass n_classes or "
            "task='classification'."
        )


def refuse_scaled_classes(y: Tensor) -> None:
    """Refuse a mask that was scaled as an image is, from bytes to 0 to 1."""
    values = 255 * y.unique().double()
    are_whole = bool(((values - values.round()).abs() < 1e-3).all())
    if are_whole and len(values) > 1 and values[1] <= 2 and 0 <= values[0] <= values[-1] <= 255:
        raise ValueError(
            "y holds multiples of 1/255, as a mask does after ToTensor. Pass its class indices as "
            "integers, or if they are amounts, task='regression'."
        )
