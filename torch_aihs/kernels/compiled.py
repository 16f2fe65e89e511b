"""The passes of the C++ kernels, which centre each value in a register and read X once."""

import torch
from torch import Tensor

from torch_aihs.kernels import native
from torch_aihs.kernels.block import Block, Mixture
from torch_aihs.kernels.hessians import Hessian, Thinned
from torch_aihs.kernels.passes import Passes, padded_shape

# The values of Link in csrc/links.h.
_IDENTITY = 0
_SOFTMAX = 1
_SIGMOID = 2


class CompiledPasses(Passes):
    def moments(
        self, block: Block, sums: Tensor, scale: Tensor | None = None, norms: Tensor | None = None
    ) -> None:
        if (scale is None) != (norms is None):
            raise ValueError("scale and norms go together.")
        call = native.Call()
        call.run(
            "moments",
            call.block(block),
            call.input(scale, (block.n_features,)),
            call.output(sums, (2, block.width)),
            call.output(norms, (len(block.x),)),
        )

    def gram(
        self,
        block: Block,
        products: Tensor,
        sums: Tensor,
        mixture: Mixture | None = None,
        in_16_bits: bool = False,
    ) -> None:
        may_round = in_16_bits and block.dtype == torch.float32
        call = native.Call()
        call.run(
            "gram",
            call.block(block),
            call.mixture(mixture),
            may_round and native.has_16_bit_products(block.x.device),
            call.output(products, padded_shape(block.n_features, block.n_targets)),
            call.output(sums, (2, block.width)),
        )

    def class_sums(self, block: Block, sums: Tensor) -> None:
        if block.y is None or block.y.ndim != 1:
            raise ValueError("The class_sums kernel needs class indices.")
        call = native.Call()
        shape = block.n_targets, block.n_features + 1
        call.run("class_sums", call.block(block), call.output(sums, shape))

    def fused(
        self,
        block: Block,
        coef: Tensor,
        offset: Tensor,
        products: Tensor | None = None,
        sums: Tensor | None = None,
        fitted: Tensor | None = None,
        checks: Tensor | None = None,
    ) -> None:
        assert checks is None  # these sums do not drift
        _run_fused(block, coef, offset, products, sums, fitted, _IDENTITY, damping=0.0)

    def logistic(
        self,
        block: Block,
        is_softmax: bool,
        coef: Tensor,
        offset: Tensor,
        products: Tensor | None,
        sums: Tensor,
        curvature: Tensor | None = None,
        damping: float = 0.0,
    ) -> None:
        link = _SOFTMAX if is_softmax else _SIGMOID
        _run_fused(block, coef, offset, products, sums, curvature, link, damping)

    def hessian(
        self,
        block: Block,
        hessian: Hessian,
        coef: Tensor,
        offset: Tensor,
        products: Tensor,
        sums: Tensor,
    ) -> None:
        if not isinstance(hessian, Thinned):
            raise TypeError("The compiled kernel needs a thinned Hessian.")
        call = native.Call()
        k = len(coef)
        entries = len(hessian.classes)
        arguments = native.ThinnedArguments(
            call.input(hessian.starts, (len(block.x) + 1,), torch.int64),
            call.input(hessian.classes, (entries,), torch.int64),
            call.input(hessian.values, (entries,)),
            call.input(coef, (k, block.n_features)),
            call.input(offset, (k,)),
            call.output(products, (k, block.n_features)),
            call.output(sums, (k,)),
            entries,
            k,
            hessian.is_softmax,
        )
        call.run("thinned", call.block(block), call.structure(arguments))

    def mix(self, block: Block, mixture: Mixture | None = None) -> Tensor:
        mixture = mixture or Mixture.selecting(torch.arange(len(block.x), device="cpu"))
        shape = (len(mixture.rows), block.width)
        out = native.empty(shape, block.dtype, block.x.device)
        call = native.Call()
        call.run(
            "mix", call.block(block), call.mixture(mixture), call.output(out, shape, block.dtype)
        )
        return out


def _run_fused(
    block: Block,
    coef: Tensor,
    offset: Tensor,
    products: Tensor | None,
    sums: Tensor | None,
    fitted: Tensor | None,
    link: int,
    damping: float,
) -> None:
    k = len(coef) if block.y is None else block.n_targets
    call = native.Call()
    arguments = native.FusedArguments(
        call.input(coef, (k, block.n_features)),
        call.input(offset, (k,)),
        call.output(products, (k, block.n_features)),
        call.output(sums, (3, k)),
        call.output(fitted, (len(block.x), k), block.dtype),
        k,
        link,
        damping,
    )
    call.run("fused", call.block(block), call.structure(arguments))
