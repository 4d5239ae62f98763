"""Generalized least squares over all cells at once, and χ² at any values of the functions.

Multiplicative sources without D'Agostini's bias.

A source scaled to the measured values gives low points small errors, which pulls a fit down.
Scaled to the fitted mean it does not; that mean is the fixed point of the fit.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_sf import array_checks
from bayes_sf.estimators import linalg
from bayes_sf.estimators.arrays import Arrays
from bayes_sf.estimators.cell import cell_status, factorize
from bayes_sf.estimators.elimination import CellBasis, Noise, eliminate, pulls_of
from bayes_sf.estimators.estimate import (
    Covariance,
    Estimate,
    Projector,
    Status,
    blank,
    degrees_of_freedom,
    standard_errors,
)
from bayes_sf.estimators.linalg import safe_sqrt
from bayes_sf.messages import InputError, choose

P = TypeVar("P", bound=Arrays)
Solver = Callable[[P], Estimate]
"""An estimator for problems whose sources are all additive."""


def needs_fitted_mean(problem: Arrays, error_scale: str) -> bool:
    to_fit = choose(error_scale, ("fit", "data"), "error scale") == "fit"
    return to_fit and problem.relative_sources.shape[1] > 0


def fitted_mean(guide: Solver[P], problem: P) -> tuple[Array, Array]:
    """(N,) the mean that ``guide`` fits with the sources scaled to it, and whether it settled.

    The points of a cell that cannot be solved keep their measured values.
    """
    # The floor keeps the tolerance above rounding for very precise points.
    unit = lax.stop_gradient(problem.unit_error() + 1e-4 * jnp.abs(problem.value))
    scaled, converged = linalg.fixed_point(
        partial(_change, guide), problem.value / unit, (problem, unit)
    )
    return scaled * unit, converged


def _change(guide: Solver[P], scaled: Array, given: tuple[P, Array]) -> Array:
    problem, unit = given
    estimate = guide(problem.scaled_to(scaled * unit))
    mean = jnp.where(estimate.solved[problem.cell], estimate.mean, problem.value)
    return mean / unit - scaled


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
    array_checks.require_float64()
    if problem.overlap is not None:
        raise InputError(
            "χ² would count the points that cells share twice. Choose cells that do not overlap."
        )
    scale = problem.value
    if needs_fitted_mean(problem, error_scale):
        scale, converged = fitted_mean(fit_jointly, problem)
        scale = jnp.where(converged, scale, jnp.nan)
    problem = problem.scaled_to(scale)
    left_out = jnp.isnan(values).all(axis=1) & (cell_status(problem) != Status.OK)
    return jnp.sum(residuals_at(problem, values, ~left_out) ** 2)
