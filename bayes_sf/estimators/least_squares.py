"""The linear χ² in closed form: generalized least squares, jointly or cell by cell."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from bayes_sf.core.cell import Cell
from bayes_sf.core.estimate import Estimate, blank
from bayes_sf.core.joint import fit_jointly
from bayes_sf.core.problem import Problem
from bayes_sf.core.rank import cell_status, factorize
from bayes_sf.estimators import driver

__all__ = ["cell_status", "chi2", "efficiency", "factorize", "per_cell"]


@partial(jax.jit, static_argnames=("joint", "error_scale"))
def chi2(problem: Problem, *, joint: bool = True, error_scale: str = "fit") -> Estimate:
    """Minimize ``(σ − A θ)ᵀ D⁻¹ (σ − A θ)``. No unbiased linear estimator has smaller errors.

    Args:
        joint: Fit all cells together, so that they constrain the sources they share. Otherwise
            fit each with its own block of D, and propagate the sources. Cells that share points
            are always fitted one by one: a joint fit would count those points twice.
        error_scale: Scale multiplicative sources to the ``"fit"`` or to the ``"data"``.
    """
    solve = fit_jointly if joint and problem.overlap is None else per_cell
    return driver.run(solve, solve, problem, error_scale)


def efficiency(estimate: Estimate, problem: Problem, *, joint: bool = True) -> Array:
    """(B, K) the Gauss-Markov variance over the estimate's: 1 at best."""
    bound = chi2(problem.scaled_to(estimate.source_scale), joint=joint)
    both = estimate.solved[:, None]
    ratio = jnp.where(both, bound.errors, 1.0) / jnp.where(both, estimate.errors, 1.0)
    return blank(ratio**2, estimate.solved)


# Jitted itself, so that the rescaling's many calls trace it once.
@jax.jit
def per_cell(problem: Problem) -> Estimate:
    """Generalized least squares in each cell of a problem with additive sources."""

    def fit(cell: Cell) -> driver.CellFit:
        weights, chi2 = cell.least_squares()
        return driver.CellFit(weights, chi2=chi2)

    return driver.estimate_cells(fit, problem)
