"""The covariance of an estimate, kept in parts so that it stays small for many cells."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_sf.core.linalg import safe_sqrt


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
