"""What tells one backbone from another: all of its weights, and the adapters that are on."""

import hashlib
import zlib
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_aihs.extraction import fingerprints
from torch_aihs.extraction.adapters import Declared
from torch_aihs.extraction.modules import OUTPUT, unwrapped
from torch_aihs.planning.budget import budget_of


class Body(NamedTuple):
    """The part of a model that lies under its task's head."""

    name: str
    checksum: str


class Identity(NamedTuple):
    """A cast to bfloat16 or float64 keeps it.

    Attributes:
        sample: The fingerprint of a sample of each tensor. Earlier formats hold nothing else.
        checksum: That of every weight.
    """

    sample: str
    checksum: str | None = None
    adapters: tuple[str, ...] | None = None
    body: Body | None = None

    def difference(self, other: "Identity") -> str | None:
        """Say how the other backbone differs, as far as both are known."""
        are_summed = self.checksum is not None and other.checksum is not None
        if self.sample != other.sample or (are_summed and self.checksum != other.checksum):
            return "other weights"
        return adapters_difference(self.adapters, other.adapters)

    def roots_in(self, other: "Identity") -> tuple[str, str] | None:
        """If one backbone is the other's body, return that part's name here and there."""
        if self.body is not None and self.body.checksum == other.checksum != self.checksum:
            return self.body.name, OUTPUT
        if other.body is not None and other.body.checksum == self.checksum != other.checksum:
            return OUTPUT, other.body.name
        return None


def identity_of(backbone: nn.Module) -> Identity:
    """Read each weight once, even where it is tied or belongs to the body too."""
    root = unwrapped(backbone)
    declared = Declared(root)
    known: dict[Tensor, int] = {}

    def checksum(module: nn.Module) -> str:
        weights = [tensor for _, tensor in fingerprints.weights_of(module)]
        for tensor in weights:
            if tensor not in known:
                known[tensor] = _checksum(tensor.detach())
        sums = [(tuple(tensor.shape), known[tensor]) for tensor in weights]
        return hashlib.sha256(repr(sums).encode()).hexdigest()[: fingerprints.LENGTH]

    name = declared.body()
    body = None if name == OUTPUT else Body(name, checksum(root.get_submodule(name)))
    sample = fingerprints.of_sampled_weights(root)
    return Identity(sample, checksum(root), declared.adapters_on(), body)


def adapters_difference(ours: tuple[str, ...] | None, theirs: tuple[str, ...] | None) -> str | None:
    if ours is None or theirs is None or ours == theirs:
        return None
    return f"other adapters switched on ({list(theirs)} for {list(ours)})"


def _checksum(tensor: Tensor) -> int:
    """Weights that are sharded among ranks, or offloaded, count by their shapes alone."""
    if type(tensor) is not Tensor or tensor.is_meta:
        return 0
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    if tensor.is_quantized:
        tensor = tensor.dequantize()
    checksum = 0
    for block in tensor.flatten().split(budget_of().block_values):
        if block.is_floating_point():
            block = block.float().bfloat16() if block.itemsize > 4 else block.bfloat16()
        values = block.cpu().resolve_conj().resolve_neg().contiguous()
        checksum = zlib.crc32(values.view(torch.uint8).numpy().data, checksum)
    return checksum
