"""The risk of any estimator: its bias, variance and mean squared error at a given truth.

Unlike `sf.compare`, which makes tables, `risk` is a JAX function. So the parameters of an estimator
can be trained by descending on its mean squared error, ``E (θ̂ − θ)² = bias² + variance``.
"""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from bayes_sf import array_checks
from bayes_sf.estimators.elimination import PointNoise
from bayes_sf.estimators.estimate import Covariance, blank
from bayes_sf.estimators.linalg import safe_sqrt
from bayes_sf.estimators.own import OwnMethod, ask, jacobian, name_of
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError, choose

# A method counts as linear if a few pseudo-experiments stay within this many σ of its tangent.
_LINEAR, _PROBES = 0.1, 8
# The most measured values in one batch of pseudo-experiments.
_BATCH = 2_000_000


class Risk(NamedTuple):
    """An estimator's bias, variance and mean squared error: each (B, K), and NaN if unsolved."""

    bias: Array
    variance: Array
    mse: Array
    """``bias² + variance``"""


def risk(
    method: OwnMethod,
    problem: Problem,
    truth: ArrayLike,
    *,
    key: Array | None = None,
    toys: int | None = None,
    noise: str = "normal",
    nu: float = 5.0,
) -> Risk:
    """Compute a method's risk when the functions are ``truth`` (B, K), under the problem's noise.

    The measured values play no part. Derivatives reach the truth, the problem's arrays, and all
    that the method reads.

    Without a key, the bias is that at the true means and the variance is ``J D Jᵀ``, for the
    method's Jacobian J there. That is exact for a linear method, and first order for any other,
    which draws a warning outside ``jit``, ``grad`` and ``vmap``.

    Args:
        method: A function of a Problem that returns an Estimate, values, or values and errors.
        key: A JAX key. With it, the moments are those of pseudo-experiments, which are smooth
            functions of the truth and the errors. The bias is known to ``√(variance / toys)``.
        toys: How many; 1,000 by default.
        noise: ``"normal"`` or ``"student-t"``, with the stated errors as standard deviations.
            The sources stay normal.
        nu: The degrees of freedom of Student's t.
    """
    truth = jnp.asarray(array_checks.as_array("truth", truth, problem.shape, finite=False))
    heavy = choose(noise, ("normal", "student-t"), "noise") == "student-t"
    if heavy and array_checks.is_concrete(nu) and not 2 < nu < np.inf:
        raise InputError(f"nu is {nu:g}. Student's t has a standard deviation only above 2.")
    # A fit, taken as the truth, has NaN in the cells that it could not solve.
    mean = problem.mean(jnp.where(jnp.isnan(truth), 0.0, truth))
    true = dataclasses.replace(problem, value=mean).screened()[0]
    true = dataclasses.replace(true, finite=True)

    if key is None:
        if toys is not None:
            raise InputError("toys needs a key. Give key=jax.random.key(0).")
        centre, variance = _first_order(method, true)
    else:
        if (toys := 1000 if toys is None else toys) < 2:
            raise InputError(f"toys is {toys}. Give 2 or more.")
        results = _each(method, true, _draw(true, key, toys, nu if heavy else None))
        solved = jnp.isfinite(results).all(axis=(0, 2))
        results = jnp.where(solved[:, None], results, 0.0)
        centre, variance = blank(results.mean(axis=0), solved), results.var(axis=0)

    # NaN enters last, so that it reaches no derivative of another cell.
    known = jnp.isfinite(centre + truth + variance).all(axis=1)
    bias = jnp.where(known[:, None], centre - truth, 0.0)
    return Risk(*(blank(each, known) for each in (bias, variance, bias**2 + variance)))


def _first_order(method: OwnMethod, true: Problem) -> tuple[Array, Array]:
    """Return the values at the true means and ``diag(J D Jᵀ)``. Warn of a nonlinear method."""
    centre, slopes = ask(method, true)[0], jacobian(method, true)
    variance = Covariance.through(slopes, true.scaled_to(true.value)).variances()
    if array_checks.is_concrete(centre, variance):
        plain = dataclasses.replace(true, overlap=None)
        draws = _draw(plain, jax.random.key(0), _PROBES, None)
        expected = centre + jnp.inner(draws - true.value, slopes)
        miss = jnp.abs(_each(method, true, draws) - expected) - 1e-9 * jnp.abs(centre)
        if (miss > _LINEAR * jnp.sqrt(variance)).any():
            warnings.warn(
                f"The method {name_of(method)} is not linear in the data, so this risk holds to "
                "first order only. Give key=jax.random.key(0) for pseudo-experiments.",
                stacklevel=3,
            )
    return centre, variance


def _each(method: OwnMethod, true: Problem, draws: Array) -> Array:
    """Compute the method's values (T, B, K) for each of the draws (T, N)."""

    def one(value: Array) -> Array:
        return ask(method, dataclasses.replace(true, value=value))[0]

    if draws.size <= _BATCH:
        return jax.vmap(one)(draws)
    return lax.map(one, draws, batch_size=max(_BATCH // draws.shape[1], 1))


def _draw(true: Problem, key: Array, toys: int, nu: float | None) -> Array:
    """Draw pseudo-experiments (T, N) as ``mean (1 + relative_sources s) + sources s + error z``."""
    true.refuse_overlap("the pseudo-experiments that a key asks for")
    if true.covariance is not None and nu is not None:
        raise InputError("With a covariance matrix, only normal noise works.")
    problem, (own, shared) = true.scaled_to(true.value), jax.random.split(key)
    shape = (toys, len(true.value))
    if nu is None:
        unit = jax.random.normal(own, shape)
    else:
        # Bailey's form of Student's t needs no loop, so it compiles at once, and is smooth in ν.
        radius, turn = jax.random.uniform(own, (2, *shape))
        unit = safe_sqrt((nu - 2) * jnp.expm1(-2 / nu * jnp.log1p(-radius)))
        unit *= jnp.cos(2 * np.pi * turn)
    if problem.covariance is not None:
        weight, lower = PointNoise.of(problem, jnp.ones(problem.shape[0], bool))
        assert lower is not None
        return true.value + unit @ lower.T / weight
    shifts = jax.random.normal(shared, (toys, problem.sources.shape[1]))
    return true.value + problem.error * unit + shifts @ problem.sources.T
