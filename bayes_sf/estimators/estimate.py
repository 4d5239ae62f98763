"""What every estimator returns: an `Estimate`, with its projector and its covariance.

The `Projector` is the linear map P from the measured values to the functions. The `Covariance` of
the functions is ``P D Pᵀ``, the linear propagation of the noise D. Each is kept as blocks within
the cells plus a term of low rank, because a dense matrix would not fit at 100,000 cells. All of
this is JAX, so that errors can be differentiated.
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
from bayes_sf.estimators.cell_layout import Cells
from bayes_sf.estimators.linalg import safe_sqrt
from bayes_sf.estimators.problem import Problem


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Projector:
    """The linear map P from measured values to functions. An unbiased one has ``P A = I``.

    It consists of weights within each cell, and a low-rank term through which the cells inform one
    another.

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
        """Compute P σ: (N, ...) gives (B, K, ...). Subtract any offset of the problem first."""
        value = jnp.asarray(value)
        result = self.cells.project(self.weights, value)
        if self.gain is None or self.probe is None:
            return result
        return result + jnp.tensordot(
            self.gain, jnp.tensordot(self.probe.T, value[self.rows], 1), 1
        )

    def matrix(self) -> Array:
        """Form P as a matrix (B K, N). Row ``b K + k`` gives function k of cell b."""
        points, functions = self.weights.shape
        dense = jnp.zeros((len(self.cells.sizes), functions, points))
        dense = dense.at[self.cells.index, :, jnp.arange(points)].set(self.weights)
        if self.gain is not None and self.probe is not None:
            dense = dense.at[:, :, self.rows].add(self.gain @ self.probe.T)
        return dense.reshape(-1, points)

    def covariance(self, problem: Problem) -> Array:
        """Compute ``P D Pᵀ`` (B K, B K) under the noise of any problem on the same points.

        Multiplicative sources are scaled to that problem's measured values.
        """
        rows = self.matrix().reshape(*problem.shape, -1)
        return Covariance.through(rows, problem.scaled_to(problem.value)).matrix()

    def rough_errors(self, problem: Problem) -> Array:
        """Compute the paper's errors ``P Δσ`` (B, K), for the points' total errors Δσ.

        This is the shift when all points move up together, and not a standard deviation.
        """
        return self.apply(problem.total_error())

    def bias(self, mean: ArrayLike, truth: ArrayLike) -> Array:
        """Compute ``P μ − θ`` (B, K), for the points' true mean μ (N,) and true functions θ."""
        return self.apply(mean) - jnp.asarray(truth)


class Covariance(NamedTuple):
    """A (B K, B K) matrix: cell blocks, plus ``factor factorᵀ``, plus two optional terms."""

    blocks: Array
    """(B, K, K)"""
    factor: Array
    """(B, K, F)"""
    dense: Array | None = None
    """(B, K, B, K) where the user gave a covariance matrix of the points."""
    link_cells: Array | None = None
    """(M, 2) pairs of different cells that share a point."""
    link_blocks: Array | None = None
    """(M, K, K) what each pair adds to the block of those two cells."""

    @classmethod
    def through(cls, rows: Array, problem: Problem) -> "Covariance":
        """Propagate the noise D through any linear map J (B, K, N), which gives ``J D Jᵀ``.

        The problem's sources must all be additive.
        """
        own, dense = rows * problem.error, []
        if problem.covariance is not None:
            dense.append(jnp.inner(rows @ problem.covariance, rows))
        if problem.overlap is not None:
            (first, second), correlation = problem.overlap.rows.T, problem.overlap.correlation
            shared = jnp.inner(own[..., first] * correlation, own[..., second])
            dense += [shared, shared.transpose(2, 3, 0, 1)]
        blocks = jnp.zeros((*rows.shape[:2], rows.shape[1]))
        factor = jnp.concatenate([own, rows @ problem.sources], axis=-1)
        return cls(blocks, factor, sum(dense[1:], dense[0]) if dense else None)

    @classmethod
    def through_cells(cls, projector: Projector, problem: Problem) -> "Covariance":
        """Compute ``P D Pᵀ`` without forming P, for weights that stay within their cells."""
        own = projector.weights * problem.error[:, None]
        parts = cls(problem.cells.project(own, own), projector.apply(problem.sources))
        if problem.covariance is not None:
            half = projector.apply(problem.covariance)
            parts = parts._replace(dense=projector.apply(jnp.moveaxis(half, -1, 0)))
        if problem.overlap is not None:
            rows, correlation = problem.overlap
            links = own[rows[:, 0], :, None] * own[rows[:, 1], None, :] * correlation[:, None, None]
            parts = parts._replace(link_cells=problem.cell[rows], link_blocks=links)
        return parts

    def within_cells(self) -> Array:
        """Return the diagonal blocks (B, K, K): the covariance of each cell's functions."""
        result = self.blocks + (self.factor[:, :, None] * self.factor[:, None]).sum(axis=-1)
        if self.dense is not None:
            cells = np.arange(len(result))
            result += self.dense[cells, :, cells]
        return result

    def variances(self) -> Array:
        """Return the diagonal (B, K)."""
        rest = self._replace(factor=self.factor[..., :0]).within_cells()
        return rest.diagonal(axis1=1, axis2=2) + (self.factor**2).sum(axis=-1)

    def with_errors(self, errors: Array) -> "Covariance":
        """Return the covariance that has the same correlations, but these errors (B, K)."""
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
        """Form the whole matrix (B K, B K). Index ``b K + k`` is function k of cell b."""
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
    """χ² of the solved cells, with the sources' penalty where they are fitted."""
    ndf: Array
    cell_chi2: Array
    """(B,) each cell's share of χ², without the sources' penalty."""
    mean: Array
    """(N,) the fitted mean of each point, without the shifts."""
    pulls: Array
    """(N,) residuals after the shifts over the points' own errors or, where sources are not
    fitted, plain residuals over the total errors."""
    projector: Projector
    parts: Covariance
    """The covariance in compact form."""
    source_scale: Array
    """(N,) the mean that multiplicative sources were scaled to."""
    shifts: Array | None = None
    """(S,) each source's fitted shift in standard deviations, where sources are fitted."""
    shift_errors: Array | None = None
    details: dict[str, PyTree] = field(default_factory=dict)
    """What is particular to the estimator, as its docstring lists."""
    parameters: Array | None = None
    """(P,) the fitted parameters, where the functions follow a form."""
    parameter_covariance: Array | None = None
    """(P, P)"""
    errors_from: str = field(default="", metadata={"static": True})
    """The origin of a user's method's errors: ``"estimate"``, ``"stated"`` or ``"jacobian"``."""

    @property
    def solved(self) -> Array:
        """(B,) which cells have values."""
        return self.status <= Status.NOT_CONVERGED

    def covariance(self) -> Array:
        """Form the covariance (B K, B K) of ``values.ravel()``, with NaN for unsolved cells."""
        solved = jnp.repeat(self.solved, self.values.shape[1])
        return jnp.where(solved & solved[:, None], self.parts.matrix(), jnp.nan)


def blank(array: Array, solved: Array) -> Array:
    """Put NaN in the rows of the array that are not ``solved``."""
    return jnp.where(solved.reshape(-1, *(1,) * (array.ndim - 1)), array, jnp.nan)


def make_estimate(
    problem: Problem,
    values: Array,
    status: Array,
    projector: Projector,
    parts: Covariance,
    **fields: PyTree,
) -> Estimate:
    """Complete an estimator's result, and put NaN in the cells that it did not solve.

    ``fields`` are further fields of the `Estimate`, and must include ``cell_chi2``. Any other that
    is left out gets the value that suits cells that were fitted one by one.
    """
    solved, mean = status <= Status.NOT_CONVERGED, problem.mean(values)
    usual = {
        "errors": safe_sqrt(parts.variances()),
        "pulls": (problem.value - mean) / problem.total_error(),
        "chi2": jnp.sum(jnp.where(solved, fields["cell_chi2"], 0.0)),
        "ndf": jnp.maximum(jnp.sum(solved * (problem.cells.sizes - problem.shape[1])), 0),
        "source_scale": problem.value,
    }
    fields = usual | fields | {"values": values, "mean": mean}
    fields |= {name: blank(fields[name], solved) for name in ("values", "errors", "cell_chi2")}
    fields |= {name: blank(fields[name], solved[problem.cell]) for name in ("mean", "pulls")}
    return Estimate(status=status, projector=projector, parts=parts, **fields)
