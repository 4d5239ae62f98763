"""The Gaussian process under a linearized likelihood, where the weights integrate out.

The shifts are eliminated once, by a Schur complement. That leaves one W×W factorization for each
value of the hyperparameters, W being the number of waves in all functions, whatever the number of
points. This is only the samplers' map of the posterior: they accept by the true density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bayes_sf.bayes.density import Model
from bayes_sf.bayes.priors.smooth import HYPER, WEIGHTS, deviations
from bayes_sf.bayes.sites import Sites
from bayes_sf.core.linalg import inverse_cholesky
from bayes_sf.core.types import Numbers

_FEWEST_TURNS, _MOST_TURNS = 4, 40
# In standard deviations of the hyperparameters' posterior, and of their prior.
_SETTLED, _LONGEST_STEP = 0.1, 1.0
_PROBES_PER_HYPER = 32
TAILS = 5
"""The degrees of freedom of the Student's t from which hyperparameters are proposed."""


class Quadratic(NamedTuple):
    """The log-likelihood ``pull · c − cᵀ gram c / 2`` of the waves' coefficients c (W,).

    Given c, the shifts (S,) have the mean ``shifts − response c``, and the covariance
    ``shift_root shift_rootᵀ``.
    """

    gram: Array
    pull: Array
    shifts: Array
    response: Array
    shift_root: Array


class Linearized(NamedTuple):
    likelihood: Quadratic
    mode: Array
    """(H,) the middle of the hyperparameters' marginal."""
    root: Array
    """(H, H) their covariance is about ``root rootᵀ``."""
    inverse_root: Array

    @property
    def size(self) -> int:
        """W + S"""
        return len(self.likelihood.pull) + len(self.likelihood.shifts)


class Conditional(NamedTuple):
    """The Gaussian of the weights at given hyperparameters. Coefficients are scales × weights."""

    hyper: Array
    scales: Array
    lower: Array
    """The precision is ``lower lowerᵀ``."""
    centre: Array
    """``lowerᵀ`` times the mean."""

    def log_volume(self) -> Array:
        return -jnp.log(self.lower.diagonal()).sum()


def log_t(positions: Numbers) -> Array:
    """The log-density of that t, up to a constant, at whitened hyperparameters (..., H)."""
    return -(TAILS + positions.shape[-1]) / 2 * jnp.log1p(jnp.sum(positions**2, axis=-1) / TAILS)


def _scales(model: Model, hyper: Array) -> Array:
    return deviations(model.constants, hyper.reshape(model.problem.shape[1], -1)).ravel()


def _precision(likelihood: Quadratic, scales: Array) -> Array:
    return jnp.eye(len(scales)) + scales * likelihood.gram * scales[:, None]


def condition(model: Model, likelihood: Quadratic, hyper: Array) -> Conditional:
    scales = _scales(model, hyper)
    # The matrix is symmetric, and its transpose lies in memory as LAPACK wants it.
    lower = jnp.linalg.cholesky(_precision(likelihood, scales).T, symmetrize_input=False)
    centre = solve_triangular(lower, scales * likelihood.pull, lower=True)
    return Conditional(hyper, scales, lower, centre)


def to_sites(model: Model, likelihood: Quadratic, given: Conditional, z: Array) -> Sites:
    """The model's sites, from W + S unit normals."""
    of_weights, of_shifts = jnp.split(z, [len(given.scales)])
    weights = solve_triangular(given.lower, given.centre + of_weights, lower=True, trans=1)
    functions = model.problem.shape[1]
    sites = {HYPER: given.hyper.reshape(functions, -1), WEIGHTS: weights.reshape(functions, -1)}
    if len(of_shifts):
        mean = likelihood.shifts - likelihood.response @ (given.scales * weights)
        sites["shifts"] = mean + likelihood.shift_root @ of_shifts
    return sites


class _Search(NamedTuple):
    fit: Linearized
    unshifted: Array
    """(N,) the mean of each point without the sources, at which to linearize next."""
    shifts: Array
    distance: Array
    """How far the mode moved last."""
    turns: Array


def linearize(model: Model) -> Linearized:
    """Gauss-Newton steps in the weights and shifts, and Fisher scoring of the hyperparameters."""
    problem, basis = model.problem, model.constants["basis"]
    functions, sources = problem.shape[1], model.source_count
    waves, hypers = functions * basis.shape[1], functions * (1 + len(model.constants["half"]))

    def turn(old: _Search) -> _Search:
        likelihood = _expand(model, old.unshifted, old.shifts)
        hyper = old.fit.mode
        coefficients, slope, information = _score(model, likelihood, hyper)
        root = inverse_cholesky(information).T
        step = root @ (slope @ root)
        step /= jnp.maximum(jnp.abs(step).max() / _LONGEST_STEP, 1.0)
        return _Search(
            Linearized(likelihood, hyper + step, root, root.T @ information),
            problem.mean(basis @ coefficients.reshape(functions, -1).T),
            likelihood.shifts - likelihood.response @ coefficients,
            jnp.linalg.norm(slope @ root),
            old.turns + 1,
        )

    def unsettled(search: _Search) -> Array:
        moving = (search.distance > _SETTLED) & (search.turns < _MOST_TURNS)
        return moving | (search.turns < _FEWEST_TURNS)

    shapes = ((waves, waves), (waves,), (sources,), (sources, waves), (sources, sources))
    unit = jnp.eye(hypers)
    blank = Linearized(Quadratic(*map(jnp.zeros, shapes)), jnp.zeros(hypers), unit, unit)
    first = _Search(blank, problem.value, jnp.zeros(sources), jnp.zeros(()), jnp.zeros((), int))
    fit = lax.while_loop(unsettled, turn, first).fit
    return lax.fori_loop(0, 2, lambda _, rough: _match_moments(model, rough), fit)


def _match_moments(model: Model, fit: Linearized) -> Linearized:
    """The marginal is skewed, and wider than its information says. Weighted probes measure that."""
    count = len(fit.mode)
    random, probes = np.random.default_rng(0), _PROBES_PER_HYPER * count
    spread = np.sqrt(TAILS / random.chisquare(TAILS, (probes, 1)))
    positions = spread * random.normal(size=(probes, count))
    offsets = positions @ fit.root.T

    def log_marginal(hyper: Array) -> Array:
        given = condition(model, fit.likelihood, hyper)
        return (given.centre @ given.centre - hyper @ hyper) / 2 + given.log_volume()

    logs = lax.map(log_marginal, fit.mode + offsets) - log_t(positions)
    weights = jax.nn.softmax(jnp.where(jnp.isnan(logs), -jnp.inf, logs))
    # The fewer probes carry the weight, the more the first Gaussian counts.
    trust = 1 / (1 + count * weights @ weights)
    shift = trust * weights @ offsets
    measured = trust * (offsets.T * weights) @ offsets - jnp.outer(shift, shift)
    covariance = measured + (1 - trust) * fit.root @ fit.root.T
    inverse_root = inverse_cholesky(covariance)
    return Linearized(fit.likelihood, fit.mode + shift, covariance @ inverse_root.T, inverse_root)


def _expand(model: Model, unshifted: Array, shifts: Array) -> Quadratic:
    """The likelihood, with `Model.mean` taken to first order around this mean and these shifts."""
    problem, basis = model.problem, model.constants["basis"]
    additive = problem.sources.shape[1]
    stretch = problem.relative_sources @ shifts[additive:]
    mean = unshifted * (1 + stretch) + problem.sources @ shifts[:additive]
    by_wave = (problem.design[:, :, None] * basis[problem.cell, None]).reshape(len(mean), -1)
    target = problem.value - problem.offset * (1 + stretch) + unshifted * stretch
    by_shift = [problem.sources, problem.relative_sources * unshifted[:, None]]
    rows = jnp.column_stack([*by_shift, by_wave * (1 + stretch[:, None]), target])
    rows = lax.optimization_barrier(model.likelihood.standardize(rows, mean, problem.value))
    products = rows.T @ rows

    count = len(shifts)
    inverse = inverse_cholesky(jnp.eye(count) + products[:count, :count])
    absorbed = inverse @ products[:count, count:]
    left = products[count:, count:] - absorbed.T @ absorbed
    best = inverse.T @ absorbed
    return Quadratic(left[:-1, :-1], left[:-1, -1], best[:, -1], best[:, :-1], inverse.T)


def _score(model: Model, likelihood: Quadratic, hyper: Array) -> tuple[Array, Array, Array]:
    """The mean coefficients (W,), and the marginal's slope (H,) and information (H, H).

    With the weights' posterior mean m and covariance Σ, and J = d ln(scales) / d hyper, the slope
    is ``Jᵀ (m² + diag Σ − 1)`` and Fisher's information ``2 Jᵀ (I − Σ)² J``, squared entry by
    entry. The unit normal prior adds to both.
    """
    scales = _scales(model, hyper)
    jacobian = jax.jacfwd(lambda moved: jnp.log(_scales(model, moved)))(hyper)
    inverse = inverse_cholesky(_precision(likelihood, scales))
    mean = (inverse @ (scales * likelihood.pull)) @ inverse
    learnt = jnp.eye(len(scales)) - inverse.T @ inverse
    slope = (mean**2 - learnt.diagonal()) @ jacobian - hyper
    information = 2 * jacobian.T @ learnt**2 @ jacobian + jnp.eye(len(hyper))
    return scales * mean, slope, information
