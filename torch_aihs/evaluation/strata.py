"""What each row counts as, when folds are made even."""

import torch
from torch import Tensor

from torch_aihs.distributed.ranks import Ranks
from torch_aihs.inputs.data import Data, weights_of
from torch_aihs.inputs.targets import class_totals


def strata_of(data: Data, ranks: Ranks, multilabel: bool | None) -> Tensor | None:
    """Return each local row's stratum. `multilabel` is None for least squares.

    Amounts have no strata.
    """
    classes = classes_of(data, ranks)
    if classes is not None or multilabel is None:
        return classes
    if multilabel:
        return _rarest_labels(data, ranks)
    return data.y.cpu().argmax(1)  # the likeliest class of soft targets


def classes_of(data: Data, ranks: Ranks) -> Tensor | None:
    """Return each local row's class, if on every rank y holds class indices or one-hot rows."""
    y = data.y.cpu()
    has_classes = y.ndim == 1 or _is_one_hot(y, weights_of(data).cpu() > 0)
    if not all(ranks.gather(has_classes)):
        return None
    return y if y.ndim == 1 else (y == 1).byte().argmax(1)


def _is_one_hot(y: Tensor, is_weighted: Tensor) -> bool:
    """True if each weighted row has a single 1 among 0s, or among a ridge classifier's −1s."""
    if y.shape[1] < 2:
        return False
    has_one_class = (y == 1).sum(1) == 1
    has_only_marks = ((y == 1) | (y == 0) | (y == -1)).all(1)
    return bool((has_one_class & has_only_marks)[is_weighted].all())


def _rarest_labels(data: Data, ranks: Ranks) -> Tensor:
    """Return each row's rarest label, numbered from the rarest. Rows with no label come last."""
    rarest_first = class_totals(data, ranks).argsort(stable=True)
    has_label = data.y.cpu()[:, rarest_first] > 0.5
    no_label = has_label.new_ones((len(has_label), 1))
    return torch.cat([has_label, no_label], dim=1).byte().argmax(1)
