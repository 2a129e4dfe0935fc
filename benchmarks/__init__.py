"""Measurements for the manual. Run ``python -m benchmarks`` in the repository's root."""
