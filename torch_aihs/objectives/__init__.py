"""What a fit minimises: one loss a file, as its gradient and its Hessian product."""
