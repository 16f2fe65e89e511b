"""The one path from checked rows to a solution. Start at `path.py`."""
