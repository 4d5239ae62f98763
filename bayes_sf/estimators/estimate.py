"""What every estimator returns.

The linear map P from measurements to functions, with P A = I, and its algebra.

The covariance of an estimate, kept in parts so that it stays small for many cells.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bayes_sf.array_checks import PyTree
from bayes_sf.estimators.arrays import Arrays, Cells
from bayes_sf.estimators.linalg import safe_sqrt


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Projector:
    """P as weights within each cell, plus a low-rank term through which cells inform one another.

    The rows of a cell that cannot be solved are zero.
    """

    cells: Cells
    weights: Array
    """(N, K) the weight of each point in the functions of its own cell."""
    gain: Array | None = None
    """(B, K, F): the low-rank term is ``gain @ probeᵀ``, acting on the points ``rows``."""
    probe: Array | None = None
    """(R, F)"""
    rows: Array | None = None
    """(R,)"""

    def apply(self, value: ArrayLike) -> Array:
        """P σ: (N, ...) gives (B, K, ...). Subtract the problem's offset first, if it has one."""
        value = jnp.asarray(value)
        result = self.cells.project(self.weights, value)
        if self.gain is None or self.probe is None:
            return result
        return result + jnp.tensordot(
            self.gain, jnp.tensordot(self.probe.T, value[self.rows], 1), 1
        )

    def matrix(self) -> Array:
        """P itself, (B K, N). Row ``b K + k`` gives function k of cell b."""
        points, functions = self.weights.shape
        dense = jnp.zeros((len(self.cells.sizes), functions, points))
        dense = dense.at[self.cells.index, :, jnp.arange(points)].set(self.weights)
        if self.gain is not None and self.probe is not None:
            dense = dense.at[:, :, self.rows].add(self.gain @ self.probe.T)
        return dense.reshape(-1, points)

    def covariance(self, problem: Arrays) -> Array:
        """P D Pᵀ, (B K, B K), under the noise of any problem on the same points, as printed."""
        dense = self.matrix()
        own = dense * problem.error
        shifts = dense @ problem.scaled_to(problem.value).sources
        result = own @ own.T + shifts @ shifts.T
        if problem.covariance is not None:
            result += dense @ problem.covariance @ dense.T
        if problem.overlap is not None:
            first, second = problem.overlap.rows.T
            shared = own[:, first] * problem.overlap.correlation @ own[:, second].T
            result += shared + shared.T
        return result

    def rough_errors(self, problem: Arrays) -> Array:
        """(B, K) the paper's P Δσ: the shift when all points move together. Not an uncertainty."""
        return self.apply(problem.total_error())

    def bias(self, mean: ArrayLike, truth: ArrayLike) -> Array:
        """(B, K) P μ − θ, for the true mean μ (N,) of the points and the true functions θ."""
        return self.apply(mean) - jnp.asarray(truth)


class Covariance(NamedTuple):
    """A (B K, B K) matrix: cell blocks, plus ``factor factorᵀ``, plus two optional terms."""

    blocks: Array
    """(B, K, K)"""
    factor: Array
    """(B, K, F)"""
    dense: Array | None = None
    """(B, K, B, K)"""
    link_cells: Array | None = None
    """(M, 2) pairs of different cells that share a point."""
    link_blocks: Array | None = None
    """(M, K, K) what each pair adds to the block of those two cells."""

    def within_cells(self) -> Array:
        """(B, K, K) the diagonal blocks."""
        result = self.blocks + (self.factor[:, :, None] * self.factor[:, None]).sum(axis=-1)
        if self.dense is not None:
            cells = np.arange(len(result))
            result += self.dense[cells, :, cells]
        return result

    def variances(self) -> Array:
        """(B, K) the diagonal."""
        rest = self._replace(factor=self.factor[..., :0]).within_cells()
        return rest.diagonal(axis1=1, axis2=2) + (self.factor**2).sum(axis=-1)

    def with_errors(self, errors: Array) -> "Covariance":
        """The same correlations with other errors (B, K)."""
        old = safe_sqrt(self.variances())
        ratio = errors / jnp.where(old > 0, old, 1.0)
        alone = jnp.where(old > 0, 0.0, errors**2)[..., None] * jnp.eye(errors.shape[1])
        blocks = self.blocks * ratio[:, :, None] * ratio[:, None] + alone
        dense = None if self.dense is None else self.dense * ratio[..., None, None] * ratio
        links = self.link_blocks
        if self.link_cells is not None and links is not None:
            first, second = ratio[self.link_cells.T]
            links = links * first[:, :, None] * second[:, None]
        return Covariance(blocks, self.factor * ratio[..., None], dense, self.link_cells, links)

    def matrix(self) -> Array:
        """(B K, B K) the whole matrix. Index ``b K + k`` is function k of cell b."""
        count, functions, rank = self.factor.shape
        flat = self.factor.reshape(count * functions, rank)
        result = jnp.asarray(flat @ flat.T).reshape(count, functions, count, functions)
        cells = np.arange(count)
        result = result.at[cells, :, cells].add(self.blocks)
        if self.dense is not None:
            result += self.dense
        if self.link_cells is not None and self.link_blocks is not None:
            first, second = self.link_cells.T
            result = result.at[first, :, second].add(self.link_blocks)
            result = result.at[second, :, first].add(self.link_blocks.mT)
        return result.reshape(count * functions, -1)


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
