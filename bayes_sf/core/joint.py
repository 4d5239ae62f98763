"""Generalized least squares over all cells at once, and χ² at any values of the functions."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.core import checks, rescale
from bayes_sf.core.arrays import Arrays
from bayes_sf.core.covariance import Covariance
from bayes_sf.core.elimination import CellBasis, Noise, eliminate, pulls_of
from bayes_sf.core.estimate import Estimate, Status, blank, degrees_of_freedom, standard_errors
from bayes_sf.core.linalg import safe_sqrt
from bayes_sf.core.projector import Projector
from bayes_sf.core.rank import cell_status, factorize
from bayes_sf.errors import InputError


# Jitted itself, so that the rescaling's many calls trace it once.
@jax.jit
def fit_jointly(problem: Arrays) -> Estimate:
    """Solve each cell, fit the additive sources to what is left over, and correct the cells."""
    q, t, status = factorize(problem)
    solved = status == Status.OK
    noise = Noise.of(problem, solved)
    own = CellBasis(q, t, jnp.broadcast_to(solved[:, None], problem.shape))
    elimination = eliminate(problem, noise, None, own)
    fit = elimination.solve(problem, noise.whiten((problem.value - problem.offset)[:, None]))
    values = fit.free[..., 0]
    shifts, pulls, point_chi2 = pulls_of(problem, noise, fit)

    root, gain = elimination.own_root(), lax.optimization_barrier(elimination.gain())
    weights = elimination.own.weights(problem.cells, noise)
    probe, rows = elimination.probe(problem, noise), problem.cells.redundant
    if problem.covariance is not None:
        rows = jnp.arange(len(probe))
    elif elimination.rows is None:
        probe = probe[rows]
    parts = Covariance(jnp.sum(root[:, :, None] * root[:, None], axis=-1), gain)
    return Estimate(
        values=blank(values, solved),
        errors=standard_errors(parts, solved),
        status=status,
        chi2=jnp.sum(fit.residuals**2),
        ndf=degrees_of_freedom(problem, solved),
        cell_chi2=blank(problem.cells.sum(point_chi2), solved),
        mean=blank(problem.mean(values), solved[problem.cell]),
        pulls=blank(pulls, solved[problem.cell]),
        shifts=shifts,
        shift_errors=safe_sqrt(elimination.shift_variances(problem, noise, None)),
        projector=Projector(problem.cells, weights, gain, probe, rows),
        parts=parts,
        source_scale=problem.value,
    )


def residuals_at(problem: Arrays, values: Array, used: Array) -> Array:
    """The terms whose squares add up to χ² of the cells ``used`` (B,), for additive sources."""
    noise = Noise.of(problem, used)
    elimination = eliminate(problem, noise, jnp.zeros((*problem.shape, 0)))
    residual = problem.value - problem.mean(jnp.where(used[:, None], values, 0.0))
    return elimination.solve(problem, noise.whiten(residual[:, None])).residuals[:, 0]


@partial(jax.jit, static_argnums=2)
def profiled_chi2(problem: Arrays, values: Array, error_scale: str) -> Array:
    """See `Problem.chi2`."""
    checks.require_float64()
    if problem.overlap is not None:
        raise InputError(
            "χ² would count the points that cells share twice. Choose cells that do not overlap."
        )
    scale = problem.value
    if rescale.needs_fitted_mean(problem, error_scale):
        scale, converged = rescale.fitted_mean(fit_jointly, problem)
        scale = jnp.where(converged, scale, jnp.nan)
    problem = problem.scaled_to(scale)
    left_out = jnp.isnan(values).all(axis=1) & (cell_status(problem) != Status.OK)
    return jnp.sum(residuals_at(problem, values, ~left_out) ** 2)
