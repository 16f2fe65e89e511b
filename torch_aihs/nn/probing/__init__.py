"""The parts of `LinearProbe`."""
