"""Priors on the functions, one in each file."""
