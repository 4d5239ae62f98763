"""The arrays of a linear problem, and what follows from them without a fit.

`Problem` adds the checks of a user's input and χ². The kernels of this folder take the bare arrays,
so that it can be built on them.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bayes_sf.core.cells import Cells
from bayes_sf.core.linalg import safe_sqrt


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
