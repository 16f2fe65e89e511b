"""What stands in for a Hessian: sketches, blocks for each class, and the order to try them in."""
