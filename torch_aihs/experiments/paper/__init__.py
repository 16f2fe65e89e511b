"""The tables and figures of Zhang, Zhang and Yin, arXiv:1902.07627."""
