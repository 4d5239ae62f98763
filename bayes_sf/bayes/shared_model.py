"""The model in which quantities are common to many cells, or follow a form.

The prior of what stays free in each cell is set on the scale of that cell's data. Set on the
functions themselves, the priors of hundreds of cells would gain volume as R rises or as a
normalization falls, and drag it by several σ.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from bayes_sf.bayes.density import Model
from bayes_sf.bayes.likelihoods import Likelihood
from bayes_sf.bayes.priors.cells import WIDTH
from bayes_sf.bayes.priors.prior import CELLS, Constants, Grid, Prior
from bayes_sf.bayes.sites import Sites
from bayes_sf.estimators.elimination import free_columns, on_points
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.forms import Constraints
from bayes_sf.estimators.linalg import times
from bayes_sf.estimators.problem import Problem

PARAMETER_WIDTH = 30.0
"""Each parameter's prior width, in errors of the χ² fit. It narrows a posterior by 0.06 %."""
FITTED = "_parameters"
"""The site of the common values and the forms' parameters, on the scale of the data."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SharedModel(Model):
    """A model whose functions obey constraints. It adds the site ``parameters`` (P,)."""

    constraints: Constraints

    def from_prior(self, relative: Array) -> Array:
        """Sample the parameters, and then what the constraints leave free in each cell."""
        constants = self.constants
        # A common value is a size too, and is put on the scale of the data in the same way.
        parameters = self.prior.sample(constants, self.grid) / (1 + constants["scaling"] @ relative)
        with numpyro.plate("parameter", len(parameters)):
            numpyro.deterministic("parameters", self.constraints.reported(parameters))
        solved = self.constraints.solved(parameters)
        if solved.shape[2] == 1:
            return solved[..., 0]
        seen = numpyro.sample(CELLS, dist.Normal(0.0, constants["width"]).to_event(2))
        seen = seen / jnp.abs(1 + constants["cell_scaling"] @ relative)[:, None]
        return _completed(self.problem, solved, seen)

    @property
    def gaussian(self) -> bool:
        return self.constraints.linear and super().gaussian


def _completed(problem: Problem, solved: Array, seen: Array) -> Array:
    """Return the functions (B, K) whose means, over their errors, have components ``seen`` (B, U).

    The components are along the U orthonormal directions that the constraints leave free in a cell.
    """
    known, basis, weight = solved[..., 0], solved[..., 1:], 1 / problem.unit_error()
    q, t, _ = free_columns(problem, basis, weight)
    missing = seen - problem.cells.project(q, problem.mean(known) * weight)
    return known + times(basis, times(t, missing[..., None]))[..., 0]


def _flat(constants: Constants, grid: Grid) -> Array:
    anywhere = dist.ImproperUniform(dist.constraints.real, (), constants["best"].shape)
    return numpyro.sample(FITTED, anywhere)


def _normal(constants: Constants, grid: Grid) -> Array:
    width = PARAMETER_WIDTH * constants["error"]
    return numpyro.sample(FITTED, dist.Normal(constants["best"], width).to_event(1))


def _start(problem: Problem, constants: Constants) -> Sites:
    cells = {CELLS: constants["seen"]} if constants["seen"].size else {}
    return {FITTED: constants["best"], **cells}


def _prior(flat: bool, any_free: bool, all_common: bool) -> Prior:
    around = f"normal around the χ² fit, {PARAMETER_WIDTH:g} times as wide as its errors,"
    description = f"{'flat' if flat else around} for each common value or parameter"
    if any_free:
        description += (
            ", and wide on the scale of each cell's data for the functions that stay free"
        )
    return Prior(
        description,
        lambda problem, grid: {},
        _flat if flat else _normal,
        _start,
        "cells" if any_free else "dense",
        gaussian=all_common,
        built_in=True,
        code=f"shared, common: {all_common}",
    )


@partial(jax.jit, static_argnames=("flat", "likelihood", "nu"))
def build_shared(
    problem: Problem,
    grid: Grid,
    constraints: Constraints,
    fit: Estimate,
    exposure: ArrayLike | None,
    flat: bool,
    likelihood: str,
    nu: float,
) -> SharedModel:
    """Make the model, with a prior around ``fit``, the χ² fit, in which every cell is solved."""
    assert fit.parameters is not None
    assert fit.parameter_covariance is not None
    weight, cells = 1 / problem.unit_error(), problem.cells
    q, _, independent = free_columns(problem, constraints.solved(fit.parameters)[..., 1:], weight)
    size = jnp.sqrt(cells.sum(((jnp.abs(problem.value) + problem.total_error()) * weight) ** 2))
    leverage = jnp.sum(q**2, axis=1) / jnp.maximum(independent.sum(axis=1), 1)[problem.cell]
    slopes = on_points(problem, jax.jacfwd(lambda p: constraints.solved(p)[..., 0])(fit.parameters))
    shares = (slopes * weight[:, None]) ** 2
    shares = jnp.where(constraints.proportional, shares / shares.sum(axis=0), 0.0)
    constants = {
        "best": fit.parameters,
        "error": jnp.sqrt(fit.parameter_covariance.diagonal()),
        "seen": cells.project(q, fit.mean * weight),
        # A free number that a cell does not have moves nothing, and is kept of size 1.
        "width": jnp.where(independent, (1e6 if flat else WIDTH) * size[:, None], 1.0),
        "cell_scaling": cells.sum(leverage[:, None] * problem.relative_sources),
        "scaling": shares.T @ problem.relative_sources,
    }
    prior = _prior(flat, q.shape[1] > 0, not constraints.has_forms)
    noise = Likelihood.of(problem, likelihood, nu, exposure)
    return SharedModel(problem, grid, prior, constants, noise, None, constraints)
