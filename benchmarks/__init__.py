"""Timings for docs/speed.md. Run them on an idle machine: `python -m benchmarks [NAME ...]`."""
