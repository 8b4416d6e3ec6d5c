"""Metrics, baselines and reports. Nothing here needs Lightning."""
