"""The estimators: each is a differentiable function from a Problem to an Estimate."""

from bayes_sf.estimators.least_squares import chi2, efficiency

__all__ = ["chi2", "efficiency"]
