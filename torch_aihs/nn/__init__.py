"""Modules. Import them from `torch_aihs`."""
