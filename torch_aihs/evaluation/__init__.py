"""Which rows are held out, and what their predictions show. It knows nothing of solvers."""
