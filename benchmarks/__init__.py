"""Measurements behind the figures in docs/. Each module is a command: `python -m benchmarks.NAME --help`."""
