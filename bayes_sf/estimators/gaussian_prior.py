"""The posterior under a Gaussian prior, in closed form, with its evidence.

With θ = mean + root z, the numbers z are 0 ± 1 beforehand, just as the sources' shifts are. So the
posterior is a χ² fit, and the evidence is its minimum and the volume of its errors.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bayes_sf import array_checks
from bayes_sf.estimators import least_squares
from bayes_sf.estimators.elimination import (
    Noise,
    Solution,
    eliminate,
    fit_jointly,
    on_points,
    pulls_of,
)
from bayes_sf.estimators.estimate import (
    Covariance,
    Estimate,
    Projector,
    Status,
    blank,
    standard_errors,
)
from bayes_sf.estimators.linalg import safe_sqrt
from bayes_sf.estimators.problem import Problem
from bayes_sf.estimators.shifts import Shifts
from bayes_sf.messages import InputError

# Added to a singular prior's correlations, for each of its rows.
_JITTER = 1e-15


class _Posterior(NamedTuple):
    change: Array
    """(B, K) from the prior's mean."""
    fit: Solution
    """Of the measured points, with the sources' shifts."""
    chi2: Array
    """With the prior's penalty."""
    log_volume: Array
    """Half the logarithm of the determinant of the covariance of z and the shifts."""
    shift_variances: Array
    projector: Projector
    parts: Covariance
    solved: Array


def posterior_mean(
    problem: Problem, mean: ArrayLike, covariance: ArrayLike, *, error_scale: str = "fit"
) -> Estimate:
    """The mean and covariance of the posterior, for the prior ``θ ~ N(mean, covariance)``.

    A cell with too few points is solved too, by the prior. The errors are the posterior's; `risk`
    gives the bias and the variance over repeated experiments. The projector is the response to the
    data, so ``P A`` is not I. ``chi2`` includes the prior's penalty, and has N degrees of freedom
    if the functions come from the prior. ``details["log_evidence"]`` is ln p(data), normalized.

    Args:
        mean: (B, K)
        covariance: (B K, B K), in the order of ``mean.ravel()``; it may be singular. Or variances
            (B, K), and then no such matrix is formed, unless the noise has one.
        error_scale: Scale multiplicative sources to the χ² ``"fit"``, which no prior changes, or
            to the ``"data"``.
    """
    if problem.overlap is not None:
        raise InputError(
            "Cells share points, which a posterior would count twice. Put each point in one cell."
        )
    mean = array_checks.as_array("The prior's mean", mean, problem.shape)
    spread = array_checks.as_array("The prior's covariance", covariance, ("B K", "B K"))
    if spread.shape not in (problem.shape, (mean.size, mean.size)):
        raise InputError(
            f"The prior's covariance has shape {spread.shape}. Give the matrix, "
            f"{mean.size, mean.size}, or the variances, {problem.shape}."
        )
    if array_checks.is_concrete(spread):
        _check(np.asarray(spread), problem.shape)
    return _solve(problem, mean, spread, error_scale)


def _check(spread: np.ndarray, shape: tuple[int, int]) -> None:
    variances = spread if spread.shape == shape else spread.diagonal()
    if (variances < 0).any():
        raise InputError(f"The prior has the variance {variances.min():g}. None can be negative.")
    if spread.shape == shape:
        return
    size = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlation = spread / size / size[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-9:
        raise InputError("The prior's covariance is not symmetric. Give the whole matrix.")
    if (lowest := np.linalg.eigvalsh(correlation)[0]) < -_JITTER * len(size):
        raise InputError(
            f"The prior's correlation matrix has the negative eigenvalue {lowest:.3g}. Look for "
            "rounded entries, or add a little to its diagonal."
        )


@partial(jax.jit, static_argnums=3)
def _solve(problem: Problem, mean: Array, spread: Array, error_scale: str) -> Estimate:
    spoilt = problem.screened()[1]

    def solve(problem: Problem) -> Estimate:
        noise = Noise.of(problem, jnp.ones(problem.shape[0], bool))
        residual = problem.value - problem.mean(mean)
        if spread.shape != problem.shape:
            found = _together(problem, noise, residual, _root(spread))
        elif problem.covariance is not None:
            found = _together(problem, noise, residual, jnp.diag(_widths(spread).ravel()))
        else:
            found = _cell_by_cell(problem, residual, _widths(spread))
        values, solved = mean + found.change, found.solved & ~spoilt
        shifts, pulls, point_chi2 = pulls_of(problem, noise, found.fit)
        log_noise = 0.0 if noise.lower is None else jnp.log(noise.lower.diagonal()).sum()
        log_noise += jnp.log(np.sqrt(2 * np.pi) / noise.weight).sum()
        evidence = found.log_volume - log_noise - found.chi2 / 2
        return Estimate(
            values=blank(values, solved),
            errors=standard_errors(found.parts, solved),
            status=jnp.where(
                solved,
                Status.OK,
                jnp.where(jnp.isfinite(values).all(1), Status.NOT_SEPARABLE, Status.NOT_FINITE),
            ),
            chi2=found.chi2,
            ndf=jnp.sum(solved * problem.cells.sizes),
            cell_chi2=blank(problem.cells.sum(point_chi2), solved),
            mean=blank(problem.mean(values), solved[problem.cell]),
            pulls=blank(pulls, solved[problem.cell]),
            shifts=shifts,
            shift_errors=safe_sqrt(found.shift_variances),
            projector=found.projector,
            parts=found.parts,
            source_scale=problem.value,
            details={"log_evidence": jnp.where(solved.all(), evidence, jnp.nan)},
        )

    return least_squares.run(solve, fit_jointly, problem, error_scale)


def _widths(variances: Array) -> Array:
    """A traced variance that is negative must not pass as zero."""
    return jnp.where(variances < 0, jnp.nan, safe_sqrt(variances))


def _root(covariance: Array) -> Array:
    size = _widths(covariance.diagonal())
    unit = jnp.where(size > 0, size, 1.0)
    correlation = jnp.fill_diagonal(covariance / unit / unit[:, None], 1.0, inplace=False)
    regular = jnp.linalg.cholesky(lax.stop_gradient(correlation)).diagonal().min() > 1e-7
    jitter = jnp.where(regular, 0.0, 4 * _JITTER * len(size))
    return size[:, None] * jnp.linalg.cholesky(correlation + jitter * jnp.eye(len(size)))


def _together(problem: Problem, noise: Noise, residual: Array, root: Array) -> _Posterior:
    """The B K numbers z join the sources. A wide prior makes that system stiff."""
    root, count = root.reshape(*problem.shape, -1), len(root)
    columns = on_points(problem, root)
    if noise.lower is None:
        columns = jnp.hstack([columns, problem.sources])
    both = Shifts.of(noise.whiten(columns), stiff=True)
    best, left = both.solve(noise.whiten(residual[:, None]))
    shift_variances = both.root.variances()[count:]
    if noise.lower is not None:
        seen = noise.whiten(problem.sources)
        shift_variances = 1 - jnp.sum(seen * both.solve(seen)[1], axis=0)
    gain, rows = root @ both.root.right[:count], jnp.arange(len(residual))
    nothing, probe = jnp.zeros_like(problem.design), noise.weigh(both.basis())
    return _Posterior(
        change=root @ best[:count, 0],
        fit=Solution(best[:0], best[count:], left),
        chi2=jnp.sum(left**2) + jnp.sum(best**2),
        log_volume=jnp.linalg.slogdet(both.root.right)[1],
        shift_variances=shift_variances,
        projector=Projector(problem.cells, nothing, gain, probe, rows),
        parts=Covariance(jnp.zeros((*problem.shape, problem.shape[1])), gain),
        solved=jnp.ones(problem.shape[0], bool),
    )


def _cell_by_cell(problem: Problem, residual: Array, widths: Array) -> _Posterior:
    """Each z is a free number of its cell, with one more point that measures it as 0 ± 1."""
    (count, functions), points = problem.shape, len(residual)

    def extended(array: Array, fill: float = 0.0) -> Array:
        return jnp.concatenate([array, jnp.full((widths.size, *array.shape[1:]), fill)])

    unit = jnp.tile(jnp.eye(functions), (count, 1))
    whole = dataclasses.replace(
        problem,
        design=jnp.vstack([problem.design * widths[problem.cell], unit]),
        value=extended(residual),
        error=extended(problem.error, 1.0),
        offset=extended(jnp.zeros(points)),
        abscissa=None,
        sources=extended(problem.sources),
        relative_sources=extended(problem.relative_sources),
        cells=problem.cells.with_more_points(functions),
    )
    noise = Noise.of(whole, jnp.ones(count, bool))
    elimination = eliminate(whole, noise, None)
    fit = elimination.solve(whole, noise.whiten(whole.value[:, None]))
    own, gain = (widths[..., None] * each for each in (elimination.own_root(), elimination.gain()))
    weights = elimination.own.weights(whole.cells, noise)[:points] * widths[problem.cell]
    probe = elimination.probe(whole, noise)[:points]
    volumes = (jnp.linalg.slogdet(t)[1] for t in (elimination.own.t, elimination.shared.root.right))
    return _Posterior(
        change=widths * fit.free[..., 0],
        fit=fit._replace(left=fit.left[:points]),
        chi2=jnp.sum(fit.residuals**2),
        log_volume=jnp.asarray(sum(each.sum() for each in volumes)),
        shift_variances=elimination.shared.root.variances(),
        projector=Projector(problem.cells, weights, gain, probe, jnp.arange(points)),
        parts=Covariance(jnp.sum(own[:, :, None] * own[:, None], axis=-1), gain),
        solved=elimination.own.independent.all(axis=1),
    )
