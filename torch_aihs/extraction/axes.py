"""Following the axis that holds the features through the operations of a pass."""

import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# Operations that define features, and the axis of their result that holds them.
_LAST = ["linear", "bilinear", "embedding", "layer_norm", "rms_norm", "lstm", "gru", "rnn_tanh"]
_LAST += ["rnn_relu", "multi_head_attention_forward"]
_SECOND = ["batch_norm", "group_norm", "instance_norm", "pixel_shuffle", "pixel_unshuffle"]
_SECOND += [f"{kind}{rank}d" for kind in ("conv", "conv_transpose") for rank in (1, 2, 3)]
_DEFINED = dict.fromkeys(_LAST, -1) | dict.fromkeys(_SECOND, 1)
_PRODUCTS = ("matmul", "__matmul__", "addmm", "mm")


class FeatureAxes(TorchFunctionMode):
    """While active in this thread, notes for each tensor which axis holds its features.

    A convolution puts them second and a linear layer last. A view keeps them on the axis of the
    same stride, and any other operation on the axis of the same size.

    Attributes:
        eps: That of the coarsest floating-point result, which bounds the pass's accuracy.
    """

    def __init__(self) -> None:
        super().__init__()
        self._axes: dict[int, tuple[weakref.ref[Tensor], int]] = {}
        self.eps = 0.0

    def of(self, tensor: Tensor) -> int | None:
        reference, axis = self._axes.get(id(tensor), (None, None))
        return axis if reference is not None and reference() is tensor else None

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "").partition(".")[0]
        for tensor in _tensors([result]):
            if tensor.is_floating_point() and tensor.itemsize > 1:  # float8 only stores weights
                self.eps = max(self.eps, torch.finfo(tensor.dtype).eps)
            axis = self._axis(name, [*args, *(kwargs or {}).values()], tensor)
            if axis is not None:
                self._axes[id(tensor)] = weakref.ref(tensor), axis % tensor.ndim
        return result

    def _axis(self, name: str, arguments: list[Any], result: Tensor) -> int | None:
        if result.ndim < 2:
            return None
        # A norm over several axes, as over a whole feature map, singles out none.
        if name in _DEFINED and not _norms_several_axes(name, arguments):
            return _DEFINED[name]
        sources = list(_tensors(arguments))
        if name in _PRODUCTS and sources[-1].ndim == 2:
            return -1
        for source in sources:
            axis = self.of(source)
            followed = None if axis is None else _followed(source, axis, result)
            if followed is not None:
                return followed
        return None


def _followed(source: Tensor, axis: int, result: Tensor) -> int | None:
    same_size = [at for at, size in enumerate(result.shape) if size == source.shape[axis]]
    is_merged = source.ndim == axis + 1 == 4 and result.shape[:-1] == source.shape[:-2]
    if is_merged and result.numel() == source.numel():
        return result.ndim - 1  # attention's heads were put side by side
    if result.data_ptr() == source.data_ptr():
        strided = [at for at in same_size if result.stride(at) == source.stride(axis)]
        if strided:
            return axis if axis in strided and result.ndim == source.ndim else strided[-1]
        is_split = result.ndim == source.ndim + 1 and result.shape[:axis] == source.shape[:axis]
        if is_split and axis == source.ndim - 1 and result.numel() == source.numel():
            return result.ndim - 1  # into attention's heads, each with its own features
    from_end = axis + result.ndim - source.ndim
    for kept in (from_end, axis) if axis == source.ndim - 1 else (axis, from_end):
        if kept in same_size:
            return kept
    if result.ndim == source.ndim and all(
        result.shape[at] == source.shape[at] for at in range(source.ndim) if at != axis
    ):
        return axis  # features were joined or cut
    return same_size[0] if len(same_size) == 1 else None


def _norms_several_axes(name: str, arguments: list[Any]) -> bool:
    return name in ("layer_norm", "rms_norm") and len(arguments[1]) > 1


def _tensors(values: Any) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, tuple | list):
            yield from _tensors(value)
        elif type(value) in (Tensor, torch.nn.Parameter) and _is_plain(value):
            yield value


def _is_plain(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and not tensor.is_nested
