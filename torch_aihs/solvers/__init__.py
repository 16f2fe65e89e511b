"""Solvers: small frozen dataclasses that hold every algorithmic option."""

from torch_aihs.solvers.acc_ihs import AccIHS
from torch_aihs.solvers.aopt_ihs import AoptIHS
from torch_aihs.solvers.base import Solver
from torch_aihs.solvers.classical_sketch import ClassicalSketch
from torch_aihs.solvers.hessian_sketch import HessianSketch
from torch_aihs.solvers.ihs import IHS
from torch_aihs.solvers.pw_gradient import PwGradient

__all__ = ["IHS", "AccIHS", "AoptIHS", "ClassicalSketch", "HessianSketch", "PwGradient", "Solver"]
