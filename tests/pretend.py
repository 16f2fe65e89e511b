"""A pretend CUDA or MPS device, which computes on the CPU, refuses what the real one would, and
counts what it is asked to do.

Its tensors wrap CPU tensors. To torch's C++ they are on the meta device, so no driver is needed.
"""

import collections
import contextlib
import dataclasses
import math
import types
from typing import NamedTuple
from unittest import mock

import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
META = torch.device("meta")
MOVES = {aten._to_copy, aten.copy_}
_INDEXERS = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
ALLOCATIONS = {aten.empty, aten.new_empty, aten.empty_like, aten.empty_strided, aten._unsafe_view}
# The host waits for each of these, to learn a value, a size or whether it failed.
_WAITS = {aten._local_scalar_dense, aten.nonzero, aten._linalg_check_errors, aten.equal}
_WAITS |= {aten._linalg_eigh, aten._linalg_svd, aten._unique2, aten.unique_dim, aten.bincount}
_PRODUCTS = {aten.mm, aten.bmm, aten.addmm, aten.addmm_, aten.baddbmm, aten.baddbmm_}
_VECTOR_PRODUCTS = {aten.mv, aten.addmv}
# These touch only the entries that they index, each in a memory transaction of its own.
_SCATTERS, _TRANSACTION = {aten.scatter_, aten.scatter_add_, aten.gather}, 32
# An A100's tensor cores round toward zero after so many terms, or half as many in TF32.
_TERMS_PER_ROUNDING = 8
_MOST_ROUNDINGS = 4  # that are carried out, of each sum
# Flops of a factorisation, over the cube of its side.
_FACTORISATIONS = {aten.linalg_cholesky_ex: 1 / 3, aten._linalg_eigh: 9, aten._linalg_svd: 20}


class Work(NamedTuple):
    """One operation."""

    flops: float
    arithmetic: object  # a dtype, "tf32", or "bus" for a transfer
    size: int  # the bytes that it reads and writes
    waits: bool


@dataclasses.dataclass
class Counts:
    operations: int = 0  # not counting views and allocations
    reads: int = 0  # the times that the host waits, for a value or for an upload
    uploaded: int = 0  # bytes
    pinned: int = 0  # those of them that came from pinned memory
    overlapped: int = 0  # and those that a second stream copied
    downloaded: int = 0
    peak: int = 0  # the most bytes alive at once, of those allocated since the counts were reset
    work: list = dataclasses.field(default_factory=list)
    alive: dict = dataclasses.field(default_factory=dict)

    def reset(self):
        vars(self).update(vars(Counts()))

    def flops(self):
        totals = collections.Counter()
        for it in self.work:
            totals[it.arithmetic] += it.flops
        return totals


class Held(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    kind = "cuda"
    device = property(lambda self: torch.device(self.kind, 0))
    is_cuda = property(lambda self: self.kind == "cuda")
    is_mps = property(lambda self: self.kind == "mps")
    is_meta = False

    def __new__(cls, values):
        if cls.kind == "mps" and values.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        with torch.inference_mode(values.is_inference()):
            made = cls._make_wrapper_subclass(
                cls, values.shape, **layout, dtype=values.dtype, device=META
            )
        made.held = values
        return made

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        raise RuntimeError(f"{operator} met a tensor that has outlived its pretend device.")

    def __repr__(self):
        return f"Held({self.kind}, {tuple(self.shape)}, {self.dtype})"

    def record_stream(self, stream):
        pass

    def tolist(self):
        return self.detach().cpu().tolist()


class _Naming(TorchFunctionMode):
    """Calls the device "meta" before torch can look for a driver."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.device:
            return function(*args, **(kwargs or {}))
        if function in (torch.Tensor.backward, torch.autograd.backward, torch.autograd.grad):
            # Our own backward passes need this mode too, and torch has switched it off.
            with _no_overrides(), self:
                return function(*args, **(kwargs or {}))
        args = [_renamed(it) for it in args]
        kwargs = {name: _renamed(it) for name, it in (kwargs or {}).items()}
        # On the meta device torch would drop the numbers that these take from Python.
        if function is torch.Tensor.new_tensor and isinstance(args[0], Held):
            function, kwargs = torch.tensor, {"dtype": args[0].dtype, "device": META} | kwargs
            args = args[1:]
        is_made = function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == META
        if is_made and not isinstance(args[0], torch.Tensor):
            return function(*args, **kwargs | {"device": "cpu"}).to(META)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            args[1] = tuple(torch.tensor(it) if isinstance(it, list) else it for it in index)
            is_one_entry = [type(it) for it in index] == [int] * args[0].ndim
            if is_one_entry and isinstance(args[0], Held) and len(args) > 2:
                args[2] = torch.as_tensor(args[2])  # torch uploads a number, and so waits
        return function(*args, **kwargs)


@contextlib.contextmanager
def _no_overrides():
    with (
        mock.patch("torch.autograd.has_torch_function", return_value=False),
        mock.patch("torch._tensor.has_torch_function_unary", return_value=False),
    ):
        yield


def _renamed(value):
    is_named = isinstance(value, str | torch.device) and str(value).split(":")[0] == Held.kind
    return META if is_named else value


class Streams:
    """Stands for CUDA's streams and events. Waiting for an event leaves later work running."""

    def __init__(self):
        self.is_aside = False
        self.in_flight = {}

    @contextlib.contextmanager
    def aside(self, stream):
        with mock.patch.object(self, "is_aside", True):
            yield

    def wait_stream(self, other):
        self.in_flight.clear()

    def record_event(self):
        return types.SimpleNamespace(synchronize=lambda: None)


class Running(TorchDispatchMode):
    def __init__(self, counts, streams, limit):
        super().__init__()
        self.counts, self.streams, self.limit = counts, streams, limit

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs, packet = dict(kwargs or {}), operator.overloadpacket
        inputs = [it for it in tree_leaves((args, kwargs)) if isinstance(it, torch.Tensor)]
        held = {id(it.held): it for it in inputs if isinstance(it, Held)}
        target = kwargs.get("device")
        if not held and target != META:
            return operator(*args, **kwargs)
        _require_one_device(operator, args, inputs)
        if target is not None:
            kwargs["device"] = torch.device("cpu")
        plain = tree_map(lambda it: it.held if isinstance(it, Held) else it, (args, kwargs))
        if any(id(it) in self.streams.in_flight for it in inputs):
            raise RuntimeError(f"{operator} did not wait for another stream's copy.")
        result = _computed(operator, *plain)
        stays = isinstance(args[0], Held) if packet is aten.copy_ else target in (None, META)
        if stays:
            self.allocated(result, inputs)
        if packet in MOVES and stays != isinstance(source := inputs[-1], Held):
            is_async = kwargs.get("non_blocking") or (packet is aten.copy_ and any(args[2:]))
            self.transfer(source, result, stays, waits=not is_async)
        elif not (operator.is_view or packet in ALLOCATIONS):
            self.count(packet, plain[0], inputs, result)

        def wrapped(value):
            if not (stays and isinstance(value, torch.Tensor)):
                return value
            same = held.get(id(value))
            is_same = same is not None and same.shape == value.shape and not operator.is_view
            return same if is_same else Held(value)

        result = tree_map(wrapped, result)
        if self.streams.is_aside:
            self.streams.in_flight[id(result)] = result
        return result

    def transfer(self, source, result, is_upload, waits):
        self.counts.work.append(Work(0, "bus", result.nbytes, waits))
        self.counts.reads += waits and (Held.kind == "cuda" or not is_upload)
        if is_upload:
            self.counts.uploaded += result.nbytes
            self.counts.pinned += result.nbytes * getattr(source, "pretends_pinned", False)
            self.counts.overlapped += result.nbytes * self.streams.is_aside
        elif Held.kind == "mps" and result.dtype == torch.float64:
            raise TypeError("MPS cannot move a tensor and cast it to float64 in one step.")
        else:
            self.counts.downloaded += source.nbytes
        self.counts.operations += 1

    def count(self, packet, args, inputs, result):
        outputs = [it for it in tree_leaves(result) if isinstance(it, torch.Tensor)]
        self.counts.operations += 1
        self.counts.reads += (waits := _waits(packet, args, inputs))
        inputs = [it for it in tree_leaves(args) if isinstance(it, torch.Tensor)]
        flops, dtype = 0, (inputs or outputs)[0].dtype
        if packet in _PRODUCTS | _VECTOR_PRODUCTS:
            flops = 2 * outputs[0].numel() * inputs[-2].shape[-1]
            dtype = "tf32" if _rounds(packet, inputs[-1]) else dtype
        elif packet in _FACTORISATIONS:
            flops = _FACTORISATIONS[packet] * args[0].numel() * args[0].shape[-1]
        elif packet in (aten.linalg_solve_triangular, aten.cholesky_solve):
            flops = (
                outputs[0].numel() * outputs[0].shape[-2] * (1 + (packet is aten.cholesky_solve))
            )
        touched = 2 * outputs if packet in (aten.index, aten.index_select) else inputs + outputs
        size = sum(it.nbytes for it in touched)
        if packet in _SCATTERS:
            size = min(size, 3 * _TRANSACTION * args[2].numel())
        self.counts.work.append(Work(flops, dtype, size, waits))

    def allocated(self, result, inputs):
        old = {(it.held if isinstance(it, Held) else it).untyped_storage()._cdata for it in inputs}
        alive = {ref: size for ref, size in self.counts.alive.items() if not ref.expired()}
        for it in tree_leaves(result):
            if isinstance(it, torch.Tensor) and it.untyped_storage()._cdata not in old:
                alive[StorageWeakRef(it.untyped_storage())] = it.untyped_storage().nbytes()
        if sum(alive.values()) > self.limit:
            raise torch.OutOfMemoryError("CUDA out of memory, on a pretend card.")
        self.counts.alive, self.counts.peak = alive, max(self.counts.peak, sum(alive.values()))


def _waits(packet, args, inputs):
    if packet not in _INDEXERS:
        return packet in _WAITS
    indices = inputs[1:] if packet is aten.index else inputs[1:-1]
    if any(it.dtype == torch.bool for it in indices):
        return packet is aten.index or args[2].ndim > 0
    return any(it.ndim and not (it.is_cuda or isinstance(it, Held)) for it in indices)


def _rounds(packet, factor):
    setting = getattr(torch.backends.cuda.matmul, "fp32_precision", None)
    is_allowed = setting == "tf32" if setting else torch.backends.cuda.matmul.allow_tf32
    return (
        packet in _PRODUCTS and factor.dtype == torch.float32 and Held.kind == "cuda" and is_allowed
    )


def _computed(operator, args, kwargs):
    """With the device's rounding, refusals and faults."""
    packet = operator.overloadpacket
    if Held.kind == "mps":
        _refuse_what_mps_gets_wrong(packet, args, kwargs)
    elif torch.are_deterministic_algorithms_enabled() and _is_nondeterministic(operator, args):
        raise RuntimeError(f"{operator} has no deterministic implementation on CUDA.")
    if packet is aten._linalg_svd:  # the CPU refuses cuSOLVER's drivers
        return operator(*args)
    if packet in _PRODUCTS and operator._overloadname == "dtype":
        return _on_tensor_cores(args[0].float(), args[1].float(), _TERMS_PER_ROUNDING)
    if packet in _PRODUCTS and _rounds(packet, args[-1]):
        return _with_tf32(operator, args, kwargs)
    if packet is aten.linalg_solve_triangular and _rounds(aten.mm, args[0]):
        # torch leaves cuBLAS's handle in TF32 mode for every routine: see CublasHandlePool.cpp.
        # Which of a solve's products then round is not documented, so this takes the worst case.
        args = tuple(map(_in_tf32, args))
    return operator(*args, **kwargs)


def _on_tensor_cores(left, right, terms):
    """Multiply, and round each sum toward zero after every so many terms.

    A stretch of roundings is taken at once, each but the very first losing half a last place.
    """
    depth = left.shape[-1]
    n_roundings = -(-depth // terms)
    stretch = max(-(-n_roundings // _MOST_ROUNDINGS), 1)
    total = left[..., :0] @ right[..., :0, :]
    for first in range(0, n_roundings, stretch):
        some = slice(first * terms, (first + stretch) * terms)
        part = left[..., some] @ right[..., some, :]
        # The sum's sign and exponent, halfway through the stretch.
        power = total.add(part, alpha=0.5).view(torch.int32).bitwise_and_(-(1 << 23))
        count = min(stretch, n_roundings - first) - (first == 0)
        total += part.sub_(power.view(torch.float32), alpha=count * 2**-24)
    return total


def _with_tf32(operator, args, kwargs):
    """What is added to a product is added outside the tensor cores."""
    *added, left, right = args
    result = _on_tensor_cores(_in_tf32(left), _in_tf32(right), _TERMS_PER_ROUNDING // 2)
    if added:
        result = result.mul_(kwargs.get("alpha", 1)).add_(added[0], alpha=kwargs.get("beta", 1))
    if "out" in kwargs:
        return kwargs["out"].resize_(result.shape).copy_(result)
    return added[0].copy_(result) if operator._schema.is_mutable else result


def _in_tf32(values):
    return (values.view(torch.int32) + 0x1000 & -0x2000).view(values.dtype)


def _is_nondeterministic(operator, args):
    """From the list in the docs of `torch.use_deterministic_algorithms`."""
    if operator.overloadpacket is aten.cumsum:
        return args[0].is_floating_point()
    if operator.overloadpacket is aten.bincount:
        return len(args) > 1 and args[1] is not None
    return operator in (aten.median.dim, aten.nanmedian.dim, aten.histc.default, aten.put_.default)


def _refuse_what_mps_gets_wrong(packet, args, kwargs):
    """The real one gives wrong values in silence. The numbers are those of PyTorch's tracker."""
    out = kwargs.get("out")
    if packet in _PRODUCTS and out is not None and out.storage_offset():
        raise RuntimeError("On macOS 14, MPS leaves an out= that is a slice unwritten (193385).")
    if packet is aten.adaptive_max_pool2d:
        sizes = zip(args[0].shape[-2:], args[1], strict=True)
        if any(given % wanted for given, wanted in sizes):
            raise RuntimeError("MPS pools wrongly where the sizes do not divide (190064).")


def _pinned(tensor):
    copy = tensor.clone()
    copy.pretends_pinned = True
    return copy


def _require_one_device(operator, args, inputs):
    """torch lets a host tensor in only as a number, an index or one end of a copy."""
    if operator.overloadpacket in MOVES:
        return
    if operator.overloadpacket in _INDEXERS and isinstance(args[0], Held):
        inputs = [it for it in args[2:] if isinstance(it, torch.Tensor)]
    numbers = [it for it in inputs if not it.ndim and not isinstance(it, Held)]
    if Held.kind == "mps" and any(it.storage_offset() for it in numbers):
        raise RuntimeError("MPS reads a host number from the start of its storage (187117).")
    written = args[:1] if operator._schema.is_mutable else ()
    strays = [it for it in inputs if it.ndim] + [it for it in written if torch.is_tensor(it)]
    if any(not isinstance(it, Held) for it in strays):
        raise RuntimeError(f"{operator} expected all tensors to be on the same device.")


@contextlib.contextmanager
def allowing_tf32(is_allowed):
    flags = torch.backends.cuda.matmul
    is_new = hasattr(flags, "fp32_precision")
    name, on = ("fp32_precision", "tf32") if is_new else ("allow_tf32", True)
    with contextlib.ExitStack() as stack:
        if is_allowed:
            stack.callback(setattr, flags, name, getattr(flags, name))
            setattr(flags, name, on)
        yield


@contextlib.contextmanager
def pretending(kind, memory=16e9, tf32=False, limit=math.inf):
    """Inside, `kind` ("cuda" or "mps") is a device. Gives the counts.

    It says that `memory` bytes are free, and runs out when `limit` bytes are alive.
    """
    counts, streams = Counts(), Streams()
    card = types.SimpleNamespace(total_memory=max(memory, 16e9), name="a pretend card", major=8)
    answers = {
        "cuda.get_device_properties": card,
        "cuda.mem_get_info": (memory, memory),
        "cuda.memory_reserved": 0,
        "cuda.current_stream": streams,
        "cuda.Stream": None,
        "cuda.memory_allocated": 0,
        "mps.recommended_max_memory": memory,
        "mps.current_allocated_memory": 0,
        "mps.driver_allocated_memory": 0,
        # The device draws nothing, so its generator has no state.
        f"{kind}.get_rng_state": None,
        f"{kind}.set_rng_state": None,
    }
    with contextlib.ExitStack() as stack:
        for name, answer in answers.items():
            stack.enter_context(mock.patch(f"torch.{name}", return_value=answer))
        stack.enter_context(mock.patch.object(Held, "kind", kind))
        stack.enter_context(mock.patch.object(torch.Tensor, "pin_memory", _pinned))
        stack.enter_context(mock.patch("torch.cuda.stream", streams.aside))
        stack.enter_context(allowing_tf32(tf32))
        stack.enter_context(_Naming())
        stack.enter_context(Running(counts, streams, limit))
        yield counts
