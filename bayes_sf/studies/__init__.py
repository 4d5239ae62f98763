"""Pseudo-experiments, calibration and experiment design, on arrays."""
