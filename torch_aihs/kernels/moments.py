"""Column sums and squares, and row norms, in one read."""

from torch import Tensor

from torch_aihs.kernels import native
from torch_aihs.kernels.block import Block, add_partial_sums, in_groups


def moments(
    block: Block, sums: Tensor, scale: Tensor | None = None, norms: Tensor | None = None
) -> None:
    """Add the weighted sums and squares of the columns of [X 1 Y] to `sums`, of shape (2, width).

    With `scale`, also write each row's weight · ‖(x − shift) · scale‖² to `norms`.
    """
    if (scale is None) != (norms is None):
        raise ValueError("scale and norms go together.")
    if not native.serves(block.x.device):
        return moments_twin(block, sums, scale, norms)
    call = native.Call()
    call.run(
        "moments",
        call.block(block),
        call.input(scale, (block.n_features,)),
        call.output(sums, (2, block.width)),
        call.output(norms, (len(block.x),)),
    )


def moments_twin(
    block: Block, sums: Tensor, scale: Tensor | None = None, norms: Tensor | None = None
) -> None:
    rows, d = block.augmented(), block.n_features
    add_column_sums(rows, d, sums)
    if scale is not None and norms is not None:
        norms.copy_(rows[:, :d].mul_(scale.to(rows)).square_().sum(1))


def add_column_sums(rows: Tensor, ones: int, sums: Tensor) -> None:
    """Column `ones` of `rows` holds the square roots of the weights."""
    for groups in in_groups(rows):
        add_partial_sums(sums[0], (groups * groups[..., ones, None]).sum(1))
        add_partial_sums(sums[1], groups.square().sum(1))
