"""The Bayesian model for ``--common`` and ``--form``, in which cells share P parameters.

A quantity such as R has one value in many cells, or follows a form, which is a user's formula. Each
of the B cells has K functions, of which U linear combinations stay free.

The prior of the free combinations is set on the cross sections that they predict. If it were set on
the functions themselves, the range of functions that fits a cell would widen as R rises or as a
normalization falls. Over hundreds of cells, that volume effect would bias the marginal posterior of
R or of the normalization by several σ.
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
"""The NumPyro site of the shared parameters, before the normalizations are divided out."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SharedModel(Model):
    """A model whose functions obey constraints. It adds the site ``parameters`` (P,)."""

    constraints: Constraints

    def from_prior(self, relative: Array) -> Array:
        """Sample the parameters, and then what the constraints leave free in each cell.

        ``relative`` holds the shifts of the multiplicative sources, in standard deviations. Returns
        the functions (B, K).
        """
        constants = self.constants
        # A common value that is no ratio scales with the data, so the normalization is divided out
        # of it, as it is out of the free combinations below.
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
    """Compute the functions (B, K) from the sampled coordinates ``seen`` (B, U).

    ``solved`` (B, K, 1 + U) holds the part of the functions that the constraints fix, and then a
    basis of the free part. ``seen`` is the vector of a cell's predicted values over their errors,
    projected on the U orthonormal directions in which the free part can move it.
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
    """Make the model, with a prior around ``fit``, the χ² fit, in which every cell is solved.

    Among the model's constants, ``scaling`` and ``cell_scaling`` give the fraction by which each
    multiplicative source rescales each parameter and each cell. They are means of the source over
    the points, weighted by each point's information on the parameter, or by its leverage.
    """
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
        # A combination that a cell's points do not determine has no effect, and gets the width 1.
        "width": jnp.where(independent, (1e6 if flat else WIDTH) * size[:, None], 1.0),
        "cell_scaling": cells.sum(leverage[:, None] * problem.relative_sources),
        "scaling": shares.T @ problem.relative_sources,
    }
    prior = _prior(flat, q.shape[1] > 0, not constraints.has_forms)
    noise = Likelihood.of(problem, likelihood, nu, exposure)
    return SharedModel(problem, grid, prior, constants, noise, None, constraints)
