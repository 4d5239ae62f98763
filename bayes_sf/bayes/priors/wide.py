"""The flat prior, and the wide normal one."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array, ops

from bayes_sf.bayes.priors.prior import CELLS, Grid, Prior
from bayes_sf.core.problem import Problem
from bayes_sf.core.rank import factorize

WIDTH = 10.0


def widths(problem: Problem) -> Array:
    """(B, K) `WIDTH` times what each function would need to explain its cell's values alone."""
    count = problem.shape[0]
    size = jnp.abs(problem.value - problem.offset) + problem.total_error()
    reach = ops.segment_max(jnp.abs(problem.design), problem.cell, count)
    return WIDTH * ops.segment_max(size, problem.cell, count)[:, None] / reach


def _prepare(problem: Problem, grid: Grid) -> dict[str, Array]:
    return {"width": widths(problem), "basis": factorize(problem)[1]}


def _start(problem: Problem, constants: dict[str, Array]) -> dict[str, Array]:
    """The functions that come closest to making every mean positive, as counts need."""
    error = problem.unit_error()
    positive = jnp.abs(problem.value) + error - problem.offset
    seen = problem.cells.project(factorize(problem)[0], positive / error)
    return {CELLS: jnp.sum(constants["basis"] * seen[:, None], axis=-1)}


def _flat(constants: dict[str, Array], grid: Grid) -> Array:
    shape = constants["width"].shape
    return numpyro.sample(CELLS, dist.ImproperUniform(dist.constraints.real, (), shape))


def _normal(constants: dict[str, Array], grid: Grid) -> Array:
    return numpyro.sample(CELLS, dist.Normal(0.0, constants["width"]).to_event(2))


FLAT = Prior("flat in each cell", _prepare, _flat, _start, "cells", gaussian=True, built_in=True)
NORMAL = Prior(
    f"normal in each cell, around 0, with a width of {WIDTH:g} times what each function would "
    "need to explain the cell's largest value alone",
    _prepare,
    _normal,
    _start,
    "cells",
    gaussian=True,
    built_in=True,
)
