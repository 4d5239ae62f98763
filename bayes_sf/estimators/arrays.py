"""The arrays of a linear problem, and what follows from them without a fit.

`Problem` adds the checks of a user's input and χ². The kernels of this folder take the bare arrays,
so that it can be built on them.

Which points belong to which cell, laid out so that ragged cells can be batched.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bayes_sf.array_checks import Numbers
from bayes_sf.estimators.linalg import safe_sqrt


class Group(NamedTuple):
    """Cells padded to one size. Padding repeats a real point, so every number in it is valid."""

    points: Numbers
    """(cells, n) point indices."""
    mask: Numbers
    """(cells, n) true for real points."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cells:
    """The assignment of N points to B cells."""

    index: Array
    """(N,) the cell of each point."""
    sizes: Array
    """(B,) points per cell."""
    groups: tuple[Group, ...]
    cell_slots: Array
    """(B,) each cell's place among the concatenated groups."""
    point_slots: Array
    """(N,) each point's place among the flattened, concatenated groups."""
    redundant: Array
    """The points of cells with more points than functions: only these can have a residual."""
    surplus: Array | None = None
    """(M, K + 1) places in ``redundant``: the first K points of a cell, and one of its others."""

    @classmethod
    def build(cls, index: np.ndarray, count: int, functions: int) -> "Cells":
        """Lay out ``count`` cells from the concrete cell of each point."""
        sizes = np.bincount(index, minlength=count)
        by_cell = np.argsort(index, kind="stable")
        starts = np.minimum(np.cumsum(sizes) - sizes, len(index) - 1)
        groups = []
        cell_slots, point_slots = np.empty(count, int), np.empty(len(index), int)
        cells_before = points_before = 0
        for members in _size_classes(sizes):
            place = np.arange(max(sizes[members].max(), 1))
            mask = place < sizes[members, None]
            points = by_cell[starts[members, None] + place * mask]
            groups.append(Group(*jax.device_put((points, mask))))
            cell_slots[members] = cells_before + np.arange(len(members))
            point_slots[points[mask]] = points_before + np.flatnonzero(mask)
            cells_before += len(members)
            points_before += mask.size
        redundant = np.flatnonzero(sizes[index] > functions)
        later = np.flatnonzero(np.arange(len(index)) - starts[index[by_cell]] >= functions)
        leading = starts[index[by_cell[later]], None] + np.arange(functions)
        surplus = np.searchsorted(redundant, by_cell[np.column_stack([leading, later])])
        arrays = (index, sizes, tuple(groups), cell_slots, point_slots, redundant, surplus)
        return cls(*jax.device_put(arrays))

    def with_more_points(self, each: int) -> "Cells":
        """The layout with ``each`` more points in every cell, which follow all others, by cell."""
        count, before = len(self.sizes), len(self.index)
        total, by_slot = before + count * each, jnp.argsort(self.cell_slots)
        groups, first = [], 0
        for points, mask in self.groups:
            added = before + each * by_slot[first : first + len(points), None] + np.arange(each)
            groups.append(Group(jnp.hstack([added, points]), jnp.hstack([added >= 0, mask])))
            first += len(points)
        flat = jnp.concatenate([jnp.where(mask, points, total).ravel() for points, mask in groups])
        slots = jnp.zeros(total, int).at[flat].set(jnp.arange(len(flat)), mode="drop")
        index = jnp.append(self.index, jnp.repeat(jnp.arange(count), each))
        return Cells(
            index, self.sizes + each, tuple(groups), self.cell_slots, slots, jnp.arange(total)
        )

    def join_cells(self, parts: Sequence[Array]) -> Array:
        """Per-group arrays (cells, ...) as one array (B, ...)."""
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts)[self.cell_slots]

    def join_points(self, parts: Sequence[Array]) -> Array:
        """Per-group arrays (cells, n, ...) as one array (N, ...)."""
        flat = [part.reshape(part.shape[0] * part.shape[1], *part.shape[2:]) for part in parts]
        return jnp.concatenate(flat)[self.point_slots]

    def sum(self, array: Array) -> Array:
        """Sum (N, ...) over the points of each cell: (B, ...)."""
        return jax.ops.segment_sum(array, self.index, len(self.sizes))

    def project(self, weights: Array, array: Array) -> Array:
        """Σᵢ weights[i, k] array[i] over each cell: (N, K) and (N, ...) give (B, K, ...)."""
        trailing = (1,) * (array.ndim - 1)
        parts = []
        for points, mask in self.groups:
            padded = jnp.where(mask[..., None], weights[points], 0.0)
            if points.shape[1] > _UNROLLED:
                parts.append(jnp.einsum("bnk,bn...->bk...", padded, array[points]))
                continue
            padded = padded.reshape(*padded.shape, *trailing)
            terms = [padded[:, i] * array[points[:, i], None] for i in range(points.shape[1])]
            parts.append(sum(terms[1:], terms[0]))
        return self.join_cells(parts)


# Up to this size a sum over a cell's points is written out, so that it fuses with its gather.
_UNROLLED = 12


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


@dataclass(frozen=True, eq=False)
class Arrays:
    """The fields of a `Problem`, which says what they mean."""

    design: Array
    value: Array
    error: Array
    offset: Array
    abscissa: Array | None
    sources: Array
    relative_sources: Array
    covariance: Array | None
    cells: Cells
    overlap: Overlap | None = None
    stiff: bool = field(default=False, metadata={"static": True})
    """Whether some point's own error may be lost in rounding beside its sources."""
    finite: bool = field(default=False, metadata={"static": True})
    """Whether the arrays need no screening. Pseudo-experiments then share all work on the noise."""

    @property
    def cell(self) -> Array:
        """(N,) the cell of each point."""
        return self.cells.index

    @property
    def shape(self) -> tuple[int, int]:
        """(B, K)."""
        return len(self.cells.sizes), self.design.shape[-1]

    def mean(self, values: ArrayLike) -> Array:
        """(N,) the mean of each point for functions (B, K)."""
        return jnp.sum(self.design * jnp.asarray(values)[self.cell], axis=-1) + self.offset

    def scaled_to(self, mean: Array) -> Self:
        """The problem with its multiplicative sources made additive, at this mean (N,)."""
        if not self.relative_sources.shape[1]:
            return self
        sources = jnp.hstack([self.sources, self.relative_sources * mean[:, None]])
        return dataclasses.replace(self, sources=sources, relative_sources=sources[:, :0])

    def total_error(self) -> Array:
        """(N,) the root of the covariance's diagonal, with errors as printed."""
        variance = self.error**2 + jnp.sum(self.scaled_to(self.value).sources ** 2, axis=1)
        if self.covariance is not None:
            variance += self.covariance.diagonal()
        return safe_sqrt(variance)

    def own_error(self, floor: float = 1e-4) -> Array:
        """(N,) each point's error apart from the sources; always positive.

        A point with sources alone gets the share ``floor`` of their size. The default changes its
        variance by 10⁻⁸, and leaves a density that can be sampled.
        """
        variance = self.error**2
        if self.covariance is not None:
            variance += self.covariance.diagonal()
        return jnp.where(variance > 0, safe_sqrt(variance), floor * self.total_error())

    def unit_error(self) -> Array:
        """(N,) what to divide the points by, so that a token error makes none outweigh the rest."""
        return jax.lax.stop_gradient(self.total_error()) if self.stiff else self.own_error()

    def screened(self) -> tuple[Self, Array]:
        """The problem with its spoilt cells emptied, and (B,) which those are.

        Traced arrays cannot be checked when a Problem is built, and one NaN would reach every cell
        through the sources. A cell is spoilt if any input of any of its points is NaN or infinite,
        or if a point has no uncertainty. An emptied cell has a zero design, so no estimator solves
        it or learns from it.
        """
        if self.finite:
            return self, jnp.zeros(self.shape[0], bool)
        spoilt = self.cells.sum((~self._usable()).astype(int)) > 0
        keep = ~spoilt[self.cell]

        def rows(array: Array, otherwise: float = 0.0) -> Array:
            return jnp.where(keep.reshape(-1, *(1,) * (array.ndim - 1)), array, otherwise)

        emptied = dataclasses.replace(
            self,
            design=rows(self.design),
            value=rows(self.value),
            error=rows(self.error, 1.0),
            offset=rows(self.offset),
            sources=rows(self.sources),
            relative_sources=rows(self.relative_sources),
            abscissa=None if self.abscissa is None else rows(self.abscissa, 1.0),
            covariance=None if self.covariance is None else rows(rows(self.covariance).T).T,
        )
        return emptied, spoilt

    def _usable(self) -> Array:
        """(N,) a sum is finite only if each of its terms is."""
        variance = self.error**2 + jnp.sum(self.sources**2, axis=1)
        variance += jnp.sum(self.relative_sources**2, axis=1) * self.value**2
        total = self.value + self.offset + self.design.sum(axis=1)
        if self.abscissa is not None:
            total += self.abscissa
        if (matrix := self.covariance) is not None:
            variance += matrix.diagonal()
            # A NaN error fills its whole row and column of a matrix made from correlations.
            sound = jnp.isfinite(matrix.diagonal())
            between_sound = jnp.where(sound & sound[:, None], matrix, 0.0)
            total += between_sound.sum(axis=0) + between_sound.sum(axis=1)
        return jnp.isfinite(total + variance) & (variance > 0)
