"""Integrals over x of a fit or a posterior: linear maps of its cells, with all correlations."""
