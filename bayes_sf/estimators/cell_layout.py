"""Which points belong to which cell, laid out so that JAX can work on all cells at once.

Cells hold different numbers of points, while ``jax.vmap`` needs rectangular arrays. So cells of
like size form a group, and each is padded to the largest of its group. Most problems have a single
group. A `Problem` holds this layout as ``cells``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayes_sf.array_checks import Numbers

# Up to this size a sum over a cell's points is written out, so that XLA fuses it with its gather.
_UNROLLED = 12


class CellGroup(NamedTuple):
    """Cells padded to one size. Padding repeats a real point, so every number in it is valid."""

    points: Numbers
    """(cells, n) point indices."""
    mask: Numbers
    """(cells, n) true for real points."""

    def gather(self, columns: Array) -> Array:
        """Arrange an array (N, M) by cells, as (cells, n, M), with zeros for the padding."""
        return jnp.where(self.mask[..., None], columns[self.points], 0.0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cells:
    """The assignment of N points to B cells."""

    index: Array
    """(N,) the cell of each point."""
    sizes: Array
    """(B,) the number of points in each cell."""
    groups: tuple[CellGroup, ...]
    cell_slots: Array
    """(B,) each cell's place among the concatenated groups."""
    point_slots: Array
    """(N,) each point's place among the flattened, concatenated groups."""
    redundant: Array
    """The points of cells with more points than functions: only these can have a residual."""
    surplus: Array | None = None
    """(M, K + 1) for each degree of freedom, places in ``redundant``: those of the first K points
    of a cell, and that of one of its other points."""

    @classmethod
    def build(cls, index: np.ndarray, count: int, functions: int, width: int = 0) -> "Cells":
        """Lay out ``count`` cells for so many functions, from the cell of each point, ``index``
        (N,).

        With a ``width``, all cells form one group that has so many places in each.
        """
        sizes = np.bincount(index, minlength=count)
        by_cell = np.argsort(index, kind="stable")
        starts = np.minimum(np.cumsum(sizes) - sizes, len(index) - 1)
        classes, groups = [np.arange(count)] if width else _size_classes(sizes), []
        for members in classes:
            place = np.arange(width or max(sizes[members].max(), 1))
            mask = place < sizes[members, None]
            groups.append(CellGroup(by_cell[starts[members, None] + place * mask], mask))
        flat = np.concatenate([np.where(mask, points, -1).ravel() for points, mask in groups])
        point_slots = np.empty(len(index), int)
        point_slots[flat[flat >= 0]] = np.flatnonzero(flat >= 0)
        cell_slots = np.argsort(np.concatenate(classes))
        redundant = np.flatnonzero(sizes[index] > functions)
        later = np.flatnonzero(np.arange(len(index)) - starts[index[by_cell]] >= functions)
        leading = starts[index[by_cell[later]], None] + np.arange(functions)
        surplus = np.searchsorted(redundant, by_cell[np.column_stack([leading, later])])
        arrays = (index, sizes, tuple(groups), cell_slots, point_slots, redundant, surplus)
        return cls(*jax.device_put(arrays))

    def with_more_points(self, each: int) -> "Cells":
        """Return the layout with ``each`` more points in every cell, appended cell by cell."""
        count, before = len(self.sizes), len(self.index)
        total, by_slot = before + count * each, jnp.argsort(self.cell_slots)
        groups, first = [], 0
        for points, mask in self.groups:
            added = before + each * by_slot[first : first + len(points), None] + np.arange(each)
            groups.append(CellGroup(jnp.hstack([added, points]), jnp.hstack([added >= 0, mask])))
            first += len(points)
        flat = jnp.concatenate([jnp.where(mask, points, total).ravel() for points, mask in groups])
        slots = jnp.zeros(total, int).at[flat].set(jnp.arange(len(flat)), mode="drop")
        index = jnp.append(self.index, jnp.repeat(jnp.arange(count), each))
        sizes = self.sizes + each
        return Cells(index, sizes, tuple(groups), self.cell_slots, slots, jnp.arange(total))

    def join_cells(self, parts: Sequence[Array]) -> Array:
        """Join an array (cells, ...) for each group into one array (B, ...)."""
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts)[self.cell_slots]

    def join_points(self, parts: Sequence[Array]) -> Array:
        """Join an array (cells, n, ...) for each group into one array (N, ...)."""
        flat = [part.reshape(part.shape[0] * part.shape[1], *part.shape[2:]) for part in parts]
        return jnp.concatenate(flat)[self.point_slots]

    def sum(self, array: Array) -> Array:
        """Sum (N, ...) over the points of each cell: (B, ...)."""
        return jax.ops.segment_sum(array, self.index, len(self.sizes))

    def project(self, weights: Array, array: Array) -> Array:
        """Sum ``weights[i, k] array[i]`` over each cell: (N, K) and (N, ...) give (B, K, ...)."""
        trailing = (1,) * (array.ndim - 1)
        parts = []
        for group in self.groups:
            points, padded = group.points, group.gather(weights)
            if points.shape[1] > _UNROLLED:
                parts.append(jnp.einsum("bnk,bn...->bk...", padded, array[points]))
                continue
            padded = padded.reshape(*padded.shape, *trailing)
            terms = [padded[:, i] * array[points[:, i], None] for i in range(points.shape[1])]
            parts.append(sum(terms[1:], terms[0]))
        return self.join_cells(parts)


def _size_classes(sizes: np.ndarray) -> list[np.ndarray]:
    """Split cells by size, but only where padding would cost more than another compilation."""
    if sizes.max() * len(sizes) <= 2 * sizes.sum() + 20_000:
        return [np.arange(len(sizes))]
    rank = np.ceil(np.log2(np.maximum(sizes, 1)) / 2)
    return [np.flatnonzero(rank == level) for level in np.unique(rank)]


class Overlap(NamedTuple):
    """Pairs of rows, in different cells, whose uncorrelated errors come from the same point."""

    rows: Array
    """(M, 2) row indices; each pair stands once."""
    correlation: Array
    """(M,)"""
