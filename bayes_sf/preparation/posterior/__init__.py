"""From a Setup to a Bayesian model."""
