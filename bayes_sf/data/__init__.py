"""Measurements, and one reader for each format. Nothing in a data file is ever executed."""
