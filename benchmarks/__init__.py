"""Speed and memory, beside peers measured in the same run. See docs/benchmarks.md."""
