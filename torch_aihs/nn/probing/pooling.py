"""From whatever a backbone returns to one feature vector for each example."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

# In order of preference. A Hugging Face text pooler is a layer that many checkpoints never trained.
_OUTPUT_KEYS = ("last_hidden_state", "pooler_output", "logits")


def default_pool(output: Any, mask: Tensor | None) -> Tensor:
    """Keep vectors, average feature maps over space, and average tokens under the mask."""
    features = _main_tensor(output)
    if features.ndim < 2:
        raise ValueError(
            f"The backbone returned shape {tuple(features.shape)}, but the probe needs "
            "(batch, features, ...). Pass pool= to reshape it."
        )
    if features.ndim == 2:
        return features
    if features.element_size() < 4:  # a half-precision mean would lose digits, or overflow
        features = features.float()
    if features.ndim > 3:
        return features.mean(tuple(range(2, features.ndim)))
    if mask is None:
        return features.mean(1)
    if mask.shape != features.shape[:2]:
        raise ValueError(
            f"attention_mask has shape {tuple(mask.shape)}, but the tokens have shape "
            f"{tuple(features.shape)}. Pass pool= to say which tokens count."
        )
    real = mask.to(features.device)[..., None] != 0
    return features.where(real, 0).sum(1) / real.sum(1).clamp(min=1)


def _main_tensor(output: Any) -> Tensor:
    if isinstance(output, Tensor):
        return output
    if isinstance(output, Mapping):
        known = [output[key] for key in _OUTPUT_KEYS if output.get(key) is not None]
        if known or len(output) == 1:
            return _main_tensor((known or list(output.values()))[0])
    elif isinstance(output, tuple | list) and output:
        return _main_tensor(output[0])
    found = f"the keys {list(output)}" if isinstance(output, Mapping) else type(output).__name__
    raise TypeError(
        f"The backbone returned {found}, in which the probe finds no features. "
        "Pass pool=lambda output: ... to pick them."
    )
