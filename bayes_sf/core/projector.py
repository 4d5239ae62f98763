"""The linear map P from measurements to functions, with P A = I, and its algebra."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bayes_sf.core.arrays import Arrays
from bayes_sf.core.cells import Cells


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
