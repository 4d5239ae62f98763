"""The steps around every estimator: screening the input, and scaling multiplicative sources."""

import dataclasses

import jax.numpy as jnp

from bayes_sf.core import checks
from bayes_sf.core.estimate import Estimate, Status
from bayes_sf.core.problem import Problem
from bayes_sf.core.rescale import Solver, fitted_mean, needs_fitted_mean


def run(
    solve: Solver[Problem], guide: Solver[Problem], problem: Problem, error_scale: str
) -> Estimate:
    """Call ``solve`` with the multiplicative sources scaled to the data, or to ``guide``'s fit."""
    checks.require_float64()
    problem, spoilt = problem.screened()
    scale, settled = problem.value, jnp.array(True)
    if needs_fitted_mean(problem, error_scale):
        scale, settled = fitted_mean(guide, problem)
    estimate = solve(problem.scaled_to(scale))

    # Finite input can still give NaN, as does a covariance that is not positive definite.
    finite = jnp.isfinite(estimate.values + estimate.errors).all(axis=1)
    spoilt |= estimate.solved & ~finite
    status = jnp.where(estimate.solved & ~settled, Status.NOT_CONVERGED, estimate.status)
    status = jnp.where(spoilt, Status.NOT_FINITE, status)
    return dataclasses.replace(estimate, status=status, source_scale=scale)
