"""The posterior under a Gaussian prior ``θ ~ N(m, C)``, in closed form, with its evidence.

    θ = m + C Aᵀ (A C Aᵀ + D)⁻¹ (σ − A m),    p(σ) = N(σ; A m, A C Aᵀ + D)

No such N×N matrix is formed. With ``θ = m + R z`` and ``C = R Rᵀ``, the numbers z have a standard
normal prior, just as the sources' shifts do. So the posterior is a χ² fit, and the evidence follows
from its minimum and from ``log_volume``, half the logarithm of the determinant of the covariance of
z and the shifts.
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bayes_sf import array_checks
from bayes_sf.array_checks import PyTree
from bayes_sf.estimators.elimination import (
    LinearFit,
    PointNoise,
    eliminate,
    goodness_of_fit,
    on_points,
)
from bayes_sf.estimators.estimate import Covariance, Estimate, Projector, Status, make_estimate
from bayes_sf.estimators.least_squares import fit_jointly, run
from bayes_sf.estimators.linalg import safe_sqrt
from bayes_sf.estimators.problem import Problem
from bayes_sf.estimators.shifts import Shifts
from bayes_sf.messages import InputError

# The jitter that is added to the diagonal of a singular prior's correlations, per row.
_JITTER = 1e-15


def posterior_mean(
    problem: Problem, mean: ArrayLike, covariance: ArrayLike, *, error_scale: str = "fit"
) -> Estimate:
    """Compute the posterior's mean and covariance, for the prior ``θ ~ N(mean, covariance)``.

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
    problem.refuse_overlap("a posterior")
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
    array_checks.check_symmetric("The prior's covariance", spread, size)
    if (lowest := np.linalg.eigvalsh(correlation)[0]) < -_JITTER * len(size):
        raise InputError(
            f"The prior's correlation matrix has the negative eigenvalue {lowest:.3g}. Look for "
            "rounded entries, or add a little to its diagonal."
        )


@partial(jax.jit, static_argnums=3)
def _solve(problem: Problem, mean: Array, spread: Array, error_scale: str) -> Estimate:
    usable = ~problem.screened()[1]

    def solve(problem: Problem) -> Estimate:
        noise = PointNoise.of(problem, jnp.ones_like(usable))
        if spread.shape != problem.shape:
            fit = _together(problem, noise, mean, _root(spread), usable)
        elif problem.covariance is not None:
            fit = _together(problem, noise, mean, jnp.diag(_widths(spread).ravel()), usable)
        else:
            fit = _cell_by_cell(problem, noise, mean, _widths(spread), usable)
        log_noise = 0.0 if noise.lower is None else jnp.log(noise.lower.diagonal()).sum()
        log_noise += jnp.log(np.sqrt(2 * np.pi) / noise.weight).sum()
        evidence = fit.details["log_volume"] - log_noise - fit.chi2 / 2
        details = {"log_evidence": jnp.where(fit.solved.all(), evidence, jnp.nan)}
        ndf = jnp.sum(fit.solved * problem.cells.sizes)
        return dataclasses.replace(fit, ndf=ndf, details=details)

    return run(solve, fit_jointly, problem, error_scale)


def _widths(variances: Array) -> Array:
    """Take the roots of variances. A negative one, which tracing let through, gives NaN."""
    return jnp.where(variances < 0, jnp.nan, safe_sqrt(variances))


def _root(covariance: Array) -> Array:
    """Return a Cholesky factor of the prior's covariance, which may be singular."""
    size = _widths(covariance.diagonal())
    unit = jnp.where(size > 0, size, 1.0)
    correlation = jnp.fill_diagonal(covariance / unit / unit[:, None], 1.0, inplace=False)
    regular = jnp.linalg.cholesky(lax.stop_gradient(correlation)).diagonal().min() > 1e-7
    jitter = jnp.where(regular, 0.0, 4 * _JITTER * len(size))
    return size[:, None] * jnp.linalg.cholesky(correlation + jitter * jnp.eye(len(size)))


def _together(
    problem: Problem, noise: PointNoise, mean: Array, root: Array, usable: Array
) -> Estimate:
    """Fit the B K numbers z as further sources. A wide prior makes that system stiff."""
    root, count = root.reshape(*problem.shape, -1), len(root)
    columns = on_points(problem, root)
    if noise.lower is None:
        columns = jnp.hstack([columns, problem.sources])
    both = Shifts.of(noise.whiten(columns), stiff=True)
    best, left = both.solve(noise.whiten((problem.value - problem.mean(mean))[:, None]))
    shift_variances = both.root.variances()[count:]
    if noise.lower is not None:
        seen = noise.whiten(problem.sources)
        shift_variances = 1 - jnp.sum(seen * both.solve(seen)[1], axis=0)
    gain, rows = root @ both.root.right[:count], jnp.arange(len(left))
    nothing, probe = jnp.zeros_like(problem.design), noise.weigh(both.basis())
    projector = Projector(problem.cells, nothing, gain, probe, rows)
    parts = Covariance(jnp.zeros((*problem.shape, problem.shape[1])), gain)
    fit = LinearFit(best[:0], best[count:], left)
    fields: PyTree = goodness_of_fit(problem, noise, fit, shift_variances)
    fields["chi2"] += jnp.sum(best[:count] ** 2)
    fields["details"] = {"log_volume": jnp.linalg.slogdet(both.root.right)[1]}
    status = jnp.where(usable, Status.OK, Status.NOT_FINITE)
    return make_estimate(problem, mean + root @ best[:count, 0], status, projector, parts, **fields)


def _cell_by_cell(
    problem: Problem, noise: PointNoise, mean: Array, widths: Array, usable: Array
) -> Estimate:
    """Fit each z as a free number of its cell, with one more point that measures it as 0 ± 1."""
    (count, functions), points = problem.shape, len(problem.value)

    def extended(array: Array, fill: float = 0.0) -> Array:
        return jnp.concatenate([array, jnp.full((widths.size, *array.shape[1:]), fill)])

    unit = jnp.tile(jnp.eye(functions), (count, 1))
    whole = dataclasses.replace(
        problem,
        design=jnp.vstack([problem.design * widths[problem.cell], unit]),
        value=extended(problem.value - problem.mean(mean)),
        error=extended(problem.error, 1.0),
        offset=extended(jnp.zeros(points)),
        abscissa=None,
        sources=extended(problem.sources),
        relative_sources=extended(problem.relative_sources),
        cells=problem.cells.with_more_points(functions),
    )
    all_noise = PointNoise.of(whole, jnp.ones(count, bool))
    system = eliminate(whole, all_noise, None)
    fit = system.solve(whole, all_noise.whiten(whole.value[:, None]))
    own, gain = (widths[..., None] * each for each in (system.own_root(), system.gain()))
    weights = system.own.weights(whole.cells, all_noise)[:points] * widths[problem.cell]
    probe = system.probe(whole, all_noise)[:points]
    projector = Projector(problem.cells, weights, gain, probe, jnp.arange(points))
    parts = Covariance(jnp.sum(own[:, :, None] * own[:, None], axis=-1), gain)
    measured = fit._replace(left=fit.left[:points])
    fields: PyTree = goodness_of_fit(problem, noise, measured, system.shared.root.variances())
    fields["chi2"] = jnp.sum(fit.residuals**2)
    roots = system.own.t, system.shared.root.right
    fields["details"] = {"log_volume": sum(jnp.linalg.slogdet(each)[1].sum() for each in roots)}
    values = mean + widths * fit.free[..., 0]
    failure = jnp.where(jnp.isfinite(values).all(axis=1), Status.NOT_SEPARABLE, Status.NOT_FINITE)
    status = jnp.where(usable & system.own.independent.all(axis=1), Status.OK, failure)
    return make_estimate(problem, values, status, projector, parts, **fields)
