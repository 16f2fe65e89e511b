"""Running a backbone that others also use: other threads, other probes, or its own training."""

import contextlib
import functools
import random
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_aihs.extraction.modules import device_of
from torch_aihs.kernels.interrupts import with_cleanup
from torch_aihs.planning.budget import budget_of

T = TypeVar("T")


OWN_THREADS = "torch_aihs"  # how their names start
_QUIET_THREADS = "tqdm", "ipykernel", "IPython"

_LOCK = threading.RLock()
_EAGER_LOCK = threading.RLock()
# For each pass that is running: the modules that it holds in eval mode, and that were training.
_HELD: dict[object, set[nn.Module]] = {}


def while_frozen(backbone: nn.Module, action: Callable[[], T]) -> T:
    """Run in eval mode, with no gradients. The last pass to end restores each module's mode."""
    if torch.compiler.is_compiling():
        return _traced_while_frozen(backbone, action)
    this_pass = object()
    had_gradients = torch.is_grad_enabled()
    was_caching = torch.is_autocast_cache_enabled()

    def run() -> T:
        _hold(backbone, this_pass)
        # Autocast would keep our casts of the weights, which have no gradient, for a training step.
        torch.set_autocast_cache_enabled(False)  # both of these are for this thread alone
        torch.set_grad_enabled(False)
        return action()

    def give_back() -> None:
        torch.set_grad_enabled(had_gradients)
        torch.set_autocast_cache_enabled(was_caching)
        _release(this_pass)

    return with_cleanup(run, give_back)


def _hold(backbone: nn.Module, this_pass: object) -> None:
    with _LOCK:
        by_others: set[nn.Module] = set().union(*_HELD.values())
        held = {module for module in backbone.modules() if module.training or module in by_others}
        _HELD[this_pass] = held
        for module in held:
            module.training = False


def _release(this_pass: object) -> None:
    with _LOCK:
        others = [held for key, held in _HELD.items() if key is not this_pass]
        released = _HELD.get(this_pass, set()).difference(*others)
        for module in released:
            module.training = True
        for module in released:
            if type(module).train is not nn.Module.train:
                _resume_training(module)
        _HELD.pop(this_pass, None)


def _resume_training(module: nn.Module) -> None:
    """Call the module's own `train`, which may drop what it cached in eval mode."""
    modes = {part: part.training for part in module.modules()}
    try:
        module.train()
    finally:
        for part, mode in modes.items():
            part.training = mode


def _traced_while_frozen(backbone: nn.Module, action: Callable[[], T]) -> T:
    """Freeze without a lock or shared state, neither of which the compiler can trace."""
    training = [module for module in backbone.modules() if module.training]
    try:
        for module in training:
            module.training = False
        with torch.no_grad():
            return action()
    finally:
        for module in training:
            module.training = True


def _locked() -> contextlib.AbstractContextManager[object]:
    return contextlib.nullcontext() if torch.compiler.is_compiling() else _LOCK


class Hooks:
    """Hooks that exist only `during` one action, and that see only this thread's calls."""

    def __init__(self) -> None:
        self._wanted: list[tuple[Callable[..., Any], Callable[..., None]]] = []

    def before(self, module: nn.Module, see: Callable[[tuple[Any, ...], Any], None]) -> None:
        """Call see(args, kwargs)."""
        self._wanted.append((module.register_forward_pre_hook, see))

    def after(self, module: nn.Module, see: Callable[[Any], None]) -> None:
        """Call see(output)."""
        self._wanted.append((module.register_forward_hook, lambda *given: see(given[-1])))

    def during(self, action: Callable[[], T]) -> T:
        if not self._wanted:
            return action()
        handles = []

        def run() -> T:
            with _locked():
                for register, see in self._wanted:
                    handles.append(register(_in_this_thread(see), with_kwargs=True))
            return action()

        def remove() -> None:
            for handle in handles:
                handle.remove()

        return with_cleanup(run, remove)


def _in_this_thread(see: Callable[..., None]) -> Callable[..., None]:
    thread = None if torch.compiler.is_compiling() else threading.get_ident()

    # In another thread, torch may call a hook that is being removed with fewer arguments.
    def hook(module: nn.Module, *given: Any) -> None:
        if thread is None or threading.get_ident() == thread:
            see(*given)

    return hook


@contextlib.contextmanager
def eager(module: nn.Module) -> Iterator[None]:
    """Run the module's compiled parts uncompiled, since compiled code ignores new hooks."""
    if torch.compiler.is_compiling() or not any(map(_is_compiled, module.modules())):
        yield
        return
    with _EAGER_LOCK, torch.compiler.set_stance("force_eager"):
        yield


def _is_compiled(module: nn.Module) -> bool:
    own = vars(module)
    wraps = hasattr(own.get("forward"), "_torchdynamo_orig_callable")
    if wraps or "_orig_mod" in module._modules or own.get("_compiled_call_impl") is not None:
        return True
    kind: type = type(module)
    return _has_compiled_method(kind)


@functools.lru_cache(maxsize=1024)
def _has_compiled_method(kind: type) -> bool:
    methods = (value for parent in kind.__mro__ for value in vars(parent).values())
    functions = (method for method in methods if isinstance(method, types.FunctionType))
    return any(hasattr(function, "_torchdynamo_orig_callable") for function in functions)


@contextlib.contextmanager
def without_trace(backbone: nn.Module) -> Iterator[None]:
    """Leave the backbone's buffers and the generators as they were before an extra pass."""
    copies = _copy_buffers(backbone)
    try:
        with _rewinding(device_of(backbone) or torch.device("cpu")), eager(backbone):
            yield
    finally:
        for copy in copies:
            _restore(copy)


@contextlib.contextmanager
def _rewinding(device: torch.device) -> Iterator[None]:
    """Rewind the generators, unless another thread is alive and its numbers would repeat."""
    if not _is_only_thread():
        yield
        return
    library = None if device.type == "cpu" else torch.get_device_module(device.type)
    of_python = random.getstate()
    of_numpy = np.random.get_state()
    of_host = torch.get_rng_state()
    of_device = None if library is None else library.get_rng_state(device)
    try:
        yield
    finally:
        if _is_only_thread():
            random.setstate(of_python)
            np.random.set_state(of_numpy)
            torch.set_rng_state(of_host)
            if library is not None:
                library.set_rng_state(of_device, device)


def _is_only_thread() -> bool:
    """True if the only other threads are ours, or of bars and notebooks, which draw nothing."""
    others = (
        thread for thread in threading.enumerate() if thread is not threading.current_thread()
    )
    return all(
        thread.name.startswith(OWN_THREADS) or type(thread).__module__.startswith(_QUIET_THREADS)
        for thread in others
    )


class _Copy(NamedTuple):
    module: nn.Module
    name: str
    buffer: Tensor
    values: Tensor  # on the host


def _copy_buffers(backbone: nn.Module) -> list[_Copy]:
    """Copy as many buffers as are cheap, smallest first. Counters and statistics are small."""
    buffers = [
        (module, name, buffer)
        for module in backbone.modules()
        for name, buffer in module.named_buffers(recurse=False)
        if buffer.layout == torch.strided and not (nn.parameter.is_lazy(buffer) or buffer.is_meta)
    ]
    copies = []
    # Beyond this, buffers are taken for weights, as a quantised model's are, which no pass changes.
    room = budget_of().scratch_bytes
    for module, name, buffer in sorted(buffers, key=lambda entry: entry[-1].nbytes):
        room -= buffer.nbytes
        if room < 0:
            break
        copies.append(_Copy(module, name, buffer, buffer.to("cpu", copy=True)))
    return copies


def _restore(copy: _Copy) -> None:
    now = getattr(copy.module, copy.name)
    if now is None or now.is_meta or now.shape != copy.values.shape:  # the last: a cache that grew
        return
    if not torch.equal(now.cpu(), copy.values):  # an equal one may be part of a live graph
        with torch.inference_mode(copy.buffer.is_inference()), torch.no_grad():
            setattr(copy.module, copy.name, copy.buffer.copy_(copy.values))
