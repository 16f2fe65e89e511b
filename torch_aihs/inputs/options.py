"""Checks on options that are numbers or words."""

import math
import numbers

import torch

from torch_aihs.inputs.arrays import ArrayLike, as_tensor


def check_alpha(alpha: ArrayLike, n_targets: int) -> list[float]:
    """One penalty for each target."""
    if isinstance(alpha, int | float):
        values = [float(alpha)]
    else:
        tensor = as_tensor("alpha", alpha).detach().cpu().double()
        if tensor.shape not in ((), (1,), (n_targets,)):
            raise ValueError(
                f"alpha has shape {tuple(tensor.shape)}, but there are {n_targets} targets. Pass "
                "one number, one for each target, or AlphaSearch(grid) to choose among several."
            )
        values = tensor.flatten().tolist()
    for value in values:
        if not 0 <= value < math.inf:
            raise ValueError(f"alpha must be finite and at least 0, not {value}.")
    return values * n_targets if len(values) == 1 else values


def require_choice(name: str, value: object, *choices: object) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_integer(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_non_negative(name: str, value: object) -> None:
    if value is not None and not (isinstance(value, numbers.Real) and 0 <= float(value) < math.inf):
        raise ValueError(f"{name} must be a finite number of at least 0, or None, not {value!r}.")


def checked_device(device: torch.device | str | None) -> torch.device | None:
    """Refuse a device that cannot hold a tensor, before any work is done."""
    if device is None:
        return None
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(
            f"device={device!r} cannot be used: {str(error).splitlines()[0]} Name one that this "
            "machine has, such as 'cpu'."
        ) from None
