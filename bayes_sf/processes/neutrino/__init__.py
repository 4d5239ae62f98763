"""Neutrino scattering, with its corrections."""
