"""Whitening for the Gaussian process, whose weights depend strongly on its hyperparameters.

With the likelihood linearized, the weights and shifts are Gaussian for any hyperparameters. In
coordinates whitened by that Gaussian the two are nearly independent, so they are updated in turn:
the whitened weights by NUTS, the hyperparameters by Metropolis steps. Both use the true density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from bayes_sf.bayes.coordinates import Sites, energy
from bayes_sf.bayes.density import Model
from bayes_sf.bayes.laplace import Whitening, approximate
from bayes_sf.bayes.priors.smooth import HYPER, WEIGHTS, deviations

_TAILS = 5.0


class Linearized(NamedTuple):
    """The log-likelihood as ``pull · v − vᵀ gram v / 2``, in the coefficients and shifts v."""

    gram: Array
    pull: Array
    hyper: Whitening
    """The Gaussian around the hyperparameters' mode, from which proposals come."""

    @property
    def size(self) -> int:
        return len(self.pull)


class Conditional(NamedTuple):
    """The Gaussian of the weights and shifts at given hyperparameters."""

    hyper: Array
    upper: Array
    """The precision is ``upperᵀ upper``."""
    centre: Array
    """``upper`` times the mean."""

    def weights(self, z: Array) -> Array:
        return solve_triangular(self.upper.T, self.centre + z, lower=True, trans=1)

    def log_volume(self) -> Array:
        return -jnp.log(self.upper.diagonal()).sum()


def _scales(model: Model, hyper: Array, size: int) -> Array:
    scales = deviations(model.constants, hyper.reshape(model.problem.shape[1], -1)).ravel()
    return jnp.append(scales, jnp.ones(size - len(scales)))


def condition(model: Model, gram: Array, pull: Array, hyper: Array) -> Conditional:
    scales = _scales(model, hyper, len(pull))
    precision = jnp.eye(len(pull)) + scales * gram * scales[:, None]
    lower = jnp.linalg.cholesky(precision, symmetrize_input=False)
    return Conditional(hyper, lower.T, solve_triangular(lower, scales * pull, lower=True))


def to_sites(model: Model, given: Conditional, z: Array) -> Sites:
    functions, waves = model.problem.shape[1], model.constants["basis"].shape[1]
    weights, shifts = jnp.split(given.weights(z), [functions * waves])
    sites = {HYPER: given.hyper.reshape(functions, -1), WEIGHTS: weights.reshape(functions, waves)}
    return sites | ({"shifts": shifts} if len(shifts) else {})


def linearize(model: Model) -> Linearized:
    problem, basis = model.problem, model.constants["basis"]
    count = problem.shape[1] * basis.shape[1]
    size = count + problem.sources.shape[1] + problem.relative_sources.shape[1]

    def mean(v: Array) -> Array:
        return model.mean(basis @ v[:count].reshape(-1, basis.shape[1]).T, v[count:])

    def refit(turn: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        v, expected, hyper = state[:3]
        slopes = jax.jacfwd(mean)(v)
        rows = jnp.column_stack([slopes, problem.value - mean(v) + slopes @ v])
        rows = model.likelihood.standardize(rows, expected, problem.value)
        gram, pull = rows[:, :-1].T @ rows[:, :-1], rows[:, -1] @ rows[:, :-1]
        v = _scales(model, hyper, size) * condition(model, gram, pull, hyper).weights(0 * v)
        return v, mean(v), hyper, gram, pull

    def marginal(gram: Array, pull: Array, hyper: Array) -> Array:
        given = condition(model, gram, pull, hyper)
        return (hyper @ hyper - given.centre @ given.centre) / 2 - given.log_volume()

    hyper = jnp.zeros(problem.shape[1] * (1 + len(model.constants["half"])))
    state = (jnp.zeros(size), problem.value, hyper, jnp.zeros((size, size)), jnp.zeros(size))
    *_, gram, pull = lax.fori_loop(0, 6, refit, state)
    mode = approximate(lambda _, hyper: marginal(gram, pull, hyper), jnp.zeros((0, 0)), hyper)
    return Linearized(gram, pull, mode)


def update(model: Model, fit: Linearized, given: Conditional, z: Array, key: Array) -> Conditional:
    """One independent proposal from a Student's t around the mode, then one random-walk step."""
    root, mode = 1.15 * fit.hyper.shared_root, fit.hyper.shared
    inverse = jnp.linalg.inv(root)

    def log_density(given: Conditional) -> Array:
        return given.log_volume() - energy(model, to_sites(model, given, z))

    def log_proposal(hyper: Array) -> Array:
        distance = jnp.sum((inverse @ (hyper - mode)) ** 2)
        return -(_TAILS + len(mode)) / 2 * jnp.log1p(distance / _TAILS)

    def step(turn: Array, state: tuple[Conditional, Array]) -> tuple[Conditional, Array]:
        old, density = state
        normal_key, uniform_key = jax.random.split(jax.random.fold_in(key, turn))
        normal = jax.random.normal(normal_key, (len(mode) + int(_TAILS),))
        jump, spread = root @ normal[: len(mode)], jnp.sqrt(jnp.mean(normal[len(mode) :] ** 2))
        walk = old.hyper + 2 * jump / len(mode) ** 0.5
        hyper = jnp.where(turn == 0, mode + jump / spread, walk)
        new = condition(model, fit.gram, fit.pull, hyper)
        new_density = log_density(new)
        odds = new_density - density + (turn == 0) * (log_proposal(old.hyper) - log_proposal(hyper))
        accept = jnp.log(jax.random.uniform(uniform_key)) < odds
        return jax.tree.map(lambda a, b: jnp.where(accept, a, b), (new, new_density), state)

    return lax.fori_loop(0, 2, step, (given, log_density(given)))[0]
