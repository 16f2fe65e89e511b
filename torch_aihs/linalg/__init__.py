"""Conjugate gradients, the stopping rule, preconditioners, and the order to try them in."""
