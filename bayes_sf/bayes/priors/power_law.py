"""The prior ``power-law``: each function is C x^α (1 − x)^β at every Q².

The sampled size is not C but the function's value in the middle of the data, the site ``_middle``,
which hardly depends on α and β.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayes_sf.array_checks import Numbers
from bayes_sf.bayes.priors.prior import Grid, Prior
from bayes_sf.estimators.cell import factorize
from bayes_sf.estimators.problem import Problem
from bayes_sf.physics.envelope import fit_envelope

# The mean and the standard deviation of each exponent's normal prior.
ALPHA, BETA = (0.0, 1.0), (3.0, 3.0)
# The prior width of a function's size, over what it would need to explain the data alone.
_WIDTH = 3.0


def logarithms(x: Numbers) -> Array:
    """Return (2, M) ln x and ln(1 − x), which α and β multiply."""
    return jnp.stack([jnp.log(x), jnp.log(jnp.maximum(1 - x, 1e-12))])


def _prepare(problem: Problem, grid: Grid) -> dict[str, Array]:
    centres = grid.centres()
    x, ones = centres[problem.cell], jnp.ones_like(problem.value)
    data = (problem.design, problem.value - problem.offset, problem.total_error())
    envelope, sizes = fit_envelope(x, ones, *data)
    logs = logarithms(centres)
    # Unlike C, the value in the middle of the data hardly depends on α and β.
    pivot = logs[:, problem.cell].mean(axis=1)
    typical = jnp.exp(jnp.log(envelope(x, ones)).mean())
    return {"logs": logs - pivot[:, None], "pivot": pivot, "width": _WIDTH * typical * sizes}


def _sample(constants: dict[str, Array], grid: Grid) -> Array:
    with numpyro.plate("function", len(grid.functions)):
        middle = numpyro.sample("_middle", dist.Normal(0.0, constants["width"]))
        alpha = numpyro.sample("alpha", dist.Normal(*ALPHA))
        beta = numpyro.sample("beta", dist.Normal(*BETA))
        exponents = jnp.stack([alpha, beta])
        numpyro.deterministic("C", middle * jnp.exp(-constants["pivot"] @ exponents))
    return middle * jnp.exp(constants["logs"].T @ exponents)


def _start(problem: Problem, constants: dict[str, Array]) -> dict[str, Array]:
    """Start at the best of a grid of exponents, for each function as fitted cell by cell."""
    q, t, _ = factorize(problem)
    seen = problem.cells.project(q, (problem.value - problem.offset) / problem.unit_error())
    values, variance = jnp.sum(t * seen[:, None], axis=-1), jnp.sum(t**2, axis=-1)
    weight = jnp.where(variance > 0, 1 / variance, 0.0)
    steps = np.stack(np.meshgrid(*[np.linspace(-3.5, 3.5, 29)] * 2), axis=-1).reshape(-1, 2)
    trials = jnp.asarray(steps * [ALPHA[1], BETA[1]] + [ALPHA[0], BETA[0]])
    shapes = jnp.exp(trials @ constants["logs"])
    overlap, norm = shapes @ (weight * values), shapes**2 @ weight + constants["width"] ** -2
    best = jnp.argmax(overlap**2 / norm - (steps**2).sum(axis=1, keepdims=True), axis=0)
    middle = jnp.take_along_axis(overlap / norm, best[None], axis=0)[0]
    middle = jnp.where(middle == 0, constants["width"] / _WIDTH / len(best), middle)
    return {"_middle": middle, "alpha": trials[best, 0], "beta": trials[best, 1]}


POWER_LAW = Prior(
    f"C x^α (1 − x)^β at every Q², with α = {ALPHA[0]:g} ± {ALPHA[1]:g}, β = {BETA[0]:g} ± "
    f"{BETA[1]:g} and a wide normal prior on the size",
    _prepare,
    _sample,
    _start,
    built_in=True,
)
