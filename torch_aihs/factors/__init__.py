"""Factorisations of XᵀX or XXᵀ. They know nothing of Y. Start at `factor.py`."""
