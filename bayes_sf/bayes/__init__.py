"""The NumPyro model of a Problem, with its priors, likelihoods and samplers."""

from bayes_sf.bayes.density import model

__all__ = ["model"]
