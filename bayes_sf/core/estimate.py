"""What every estimator returns."""

from dataclasses import dataclass, field
from enum import IntEnum

import jax
import jax.numpy as jnp
from jax import Array

from bayes_sf.core.arrays import Arrays
from bayes_sf.core.covariance import Covariance
from bayes_sf.core.linalg import safe_sqrt
from bayes_sf.core.projector import Projector
from bayes_sf.core.types import PyTree


class Status(IntEnum):
    """How a cell fared. It is a number, so that a failure survives jit."""

    OK = 0
    NOT_CONVERGED = 1
    """The cell has an unbiased value with its true error, but the weights are not the optimum."""
    TOO_FEW_POINTS = 2
    NOT_SEPARABLE = 3
    SINGULAR_WEIGHTS = 4
    NOT_FINITE = 5
    """A traced input of the cell is NaN or infinite, or a point of it has no uncertainty."""

    @property
    def reason(self) -> str:
        """The words that tables show."""
        return self.name.lower().replace("_", " ")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Estimate:
    """The functions of each cell. One that cannot be solved holds NaN and affects no other."""

    values: Array
    """(B, K)"""
    errors: Array
    """(B, K) standard deviations, from all of the noise."""
    status: Array
    """(B,) a `Status` for each cell."""
    chi2: Array
    """Over the solved cells, with the sources' penalty where they are fitted."""
    ndf: Array
    cell_chi2: Array
    """(B,)"""
    mean: Array
    """(N,) the fitted mean of each point, without the shifts."""
    pulls: Array
    """(N,) residuals after the shifts over the points' own errors or, where sources are not
    fitted, plain residuals over the total errors."""
    shifts: Array | None
    """(S,) each source's fitted shift in standard deviations, where sources are fitted."""
    shift_errors: Array | None
    projector: Projector
    parts: Covariance
    """The covariance in compact form."""
    source_scale: Array
    """(N,) the mean that multiplicative sources were scaled to."""
    details: dict[str, PyTree] = field(default_factory=dict)
    """What is particular to the estimator, as its docstring lists."""
    parameters: Array | None = None
    """(P,) the fitted parameters, where the functions follow a form."""
    parameter_covariance: Array | None = None
    """(P, P)"""
    errors_from: str = field(default="", metadata={"static": True})
    """For a user's method: ``"estimate"``, ``"stated"`` or ``"jacobian"``."""

    @property
    def solved(self) -> Array:
        """(B,) which cells have values."""
        return self.status <= Status.NOT_CONVERGED

    def covariance(self) -> Array:
        """(B K, B K) the covariance of ``values.ravel()``; NaN for unsolved cells."""
        solved = jnp.repeat(self.solved, self.values.shape[1])
        return jnp.where(solved & solved[:, None], self.parts.matrix(), jnp.nan)


def blank(array: Array, solved: Array) -> Array:
    """NaN where the leading axis is not ``solved``."""
    return jnp.where(solved.reshape(-1, *(1,) * (array.ndim - 1)), array, jnp.nan)


def standard_errors(parts: Covariance, solved: Array) -> Array:
    return blank(safe_sqrt(parts.variances()), solved)


def degrees_of_freedom(problem: Arrays, solved: Array) -> Array:
    return jnp.sum(jnp.where(solved, problem.cells.sizes - problem.shape[1], 0))
