"""The linear problem that every estimator and the Bayesian model solve: ``σ = A θ + noise``.

`sf.problem` makes a `Problem` from measurements, and `Problem.from_arrays` from a user's arrays. It
is a JAX pytree, so it passes through ``jit``, ``grad`` and ``vmap``. Arrays are checked when it is
built. Traced arrays cannot be, so the estimators call `Problem.screened` first.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bayes_sf import array_checks
from bayes_sf.array_checks import Numbers, PyTree
from bayes_sf.estimators.cell_layout import Cells, Overlap
from bayes_sf.estimators.linalg import safe_sqrt
from bayes_sf.messages import InputError, choose

# The normal equations of the sources lose a share 2⁻⁵² Σ (source / error)² of a result. A problem
# is stiff, and is solved with pivoting, if a point's (sources / error)² is larger than this.
_STIFF = 1e7


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem:
    """N points in B cells, each cell with K unknown functions θ.

    Point i has the mean ``design[i] · θ[cell[i]] + offset[i]``. The covariance is
    ``diag(error²) + G Gᵀ + covariance``, where the columns of G are those of ``sources``,
    followed by those of ``relative_sources`` times the mean. Build one with `from_arrays`.
    """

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
    """Where a measured point stands in several cells, the pairs of rows that repeat it."""
    stiff: bool = field(default=False, metadata={"static": True})
    """Whether some point's own error may be lost in rounding beside its sources."""
    finite: bool = field(default=False, metadata={"static": True})
    """Whether the arrays need no screening. Pseudo-experiments then share all work on the noise."""

    @classmethod
    def from_arrays(
        cls,
        design: ArrayLike,
        value: ArrayLike,
        error: ArrayLike | None = None,
        cell: ArrayLike | None = None,
        abscissa: ArrayLike | None = None,
        sources: ArrayLike | None = None,
        *,
        relative_sources: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        correlation: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        stiff: bool | None = None,
    ) -> "Problem":
        """Check the arrays and lay out the cells. All but ``cell`` may be traced.

        Args:
            design: (N, K) coefficients.
            value: (N,) measurements.
            error: (N,) uncorrelated errors.
            cell: (N,) cell numbers from 0; one cell if left out.
            abscissa: (N,) the variable of the weight functions, such as y or Q².
            sources: (N, S) additive correlated shifts, in the unit of ``value``.
            relative_sources: (N, M) multiplicative correlated shifts, as fractions.
            covariance: (N, N), added to the rest of the noise.
            correlation: (N, N) correlations between the ``error``s, in place of ``covariance``.
            offset: (N,) a known part of the mean.
            stiff: Whether to fit by the slower route that holds for any ratio of ``error`` to
                the sources. By default the arrays decide, and noise that ``jit`` or ``vmap``
                hides takes that route.
        """
        if correlation is not None:
            error, covariance = None, _from_correlation(correlation, error, covariance)
        arrays = {
            "design": design,
            "value": value,
            "error": error,
            "offset": offset,
            "abscissa": abscissa,
            "sources": sources,
            "relative_sources": relative_sources,
            "covariance": covariance,
        }
        problem = assemble(arrays, cell)
        return problem if stiff is None else dataclasses.replace(problem, stiff=stiff)

    def replace(self, **arrays: ArrayLike | None) -> "Problem":
        """Return a copy with other arrays, named as `from_arrays` names them. The cells stay."""
        shapes = _shapes(*self.design.shape)
        named = {choose(name, shapes, "array to replace"): each for name, each in arrays.items()}
        changed: PyTree = {name: _field(name, each, shapes[name]) for name, each in named.items()}
        problem = dataclasses.replace(self, **changed, finite=False)
        if changed.keys() & {"error", "sources", "relative_sources", "covariance"}:
            _check_noise(problem)
            problem = dataclasses.replace(problem, stiff=_is_stiff(problem))
        elif "value" in changed and array_checks.is_concrete(*jax.tree.leaves(problem)):
            problem = dataclasses.replace(problem, stiff=self.stiff or _is_stiff(problem))
        return dataclasses.replace(problem, **_on_device(changed))

    @property
    def cell(self) -> Array:
        """(N,) the cell of each point."""
        return self.cells.index

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of cells and of functions, (B, K)."""
        return len(self.cells.sizes), self.design.shape[-1]

    def mean(self, values: ArrayLike) -> Array:
        """Compute the mean (N,) of each point, ``A θ + offset``, for functions θ (B, K)."""
        return jnp.sum(self.design * jnp.asarray(values)[self.cell], axis=-1) + self.offset

    def scaled_to(self, mean: Array) -> Self:
        """Return the problem with its multiplicative sources made additive at this mean (N,)."""
        if not self.relative_sources.shape[1]:
            return self
        sources = jnp.hstack([self.sources, self.relative_sources * mean[:, None]])
        return dataclasses.replace(self, sources=sources, relative_sources=sources[:, :0])

    def total_error(self) -> Array:
        """Return the root (N,) of the covariance's diagonal, with errors as printed."""
        variance = self.error**2 + jnp.sum(self.scaled_to(self.value).sources ** 2, axis=1)
        if self.covariance is not None:
            variance += self.covariance.diagonal()
        return safe_sqrt(variance)

    def own_error(self, floor: float = 1e-4) -> Array:
        """Return each point's error (N,) apart from the sources. It is always positive.

        A point with sources alone gets the share ``floor`` of their size. The default changes its
        variance by 10⁻⁸, and leaves a density that can be sampled.
        """
        variance = self.error**2
        if self.covariance is not None:
            variance += self.covariance.diagonal()
        return jnp.where(variance > 0, safe_sqrt(variance), floor * self.total_error())

    def unit_error(self) -> Array:
        """Return the errors (N,) that make the points comparable when divided out.

        These are the own errors. In a stiff problem they are the total ones, so that a point whose
        own error is tiny does not outweigh the rest.
        """
        return jax.lax.stop_gradient(self.total_error()) if self.stiff else self.own_error()

    def tolerance_unit(self) -> Array:
        """Return the unit (N,) in which an iteration judges a change of the points' means.

        This is their error, with a floor that keeps the tolerance above rounding.
        """
        return jax.lax.stop_gradient(self.unit_error() + 1e-4 * jnp.abs(self.value))

    def refuse_overlap(self, what: str) -> None:
        """Raise an InputError if cells share points, which ``what`` takes as independent."""
        if self.overlap is not None:
            raise InputError(
                f"Cells share points, which {what} would count twice. Put each point in one cell, "
                "by choosing cells that do not overlap."
            )

    def screened(self) -> tuple[Self, Array]:
        """Return the problem with its spoilt cells emptied, and a mask (B,) of those cells.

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

        emptied: PyTree = {
            name: rows(array, float(name in ("error", "abscissa")))
            for name, array in _arrays(self).items()
        }
        if self.covariance is not None:
            emptied["covariance"] = rows(emptied["covariance"].T).T
        return dataclasses.replace(self, **emptied), spoilt

    def _usable(self) -> Array:
        """Tell which points (N,) have finite input and an error. A NaN term makes its sum NaN."""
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

    def chi2(self, values: ArrayLike, *, error_scale: str = "fit") -> Array:
        """Compute ``rᵀ D⁻¹ r`` with ``r = value − mean(values)``, for functions (B, K), in JAX.

        The sources are profiled: this is the minimum, over their shifts s, of the uncorrelated χ²
        plus ``s · s``. No N×N matrix is formed unless the problem has one.

        Multiplicative sources have a fixed size, so χ² is quadratic in ``values``, and its minimum
        is the result of `estimators.chi2`. With ``error_scale="fit"`` they are scaled to that
        fit's mean, and with ``"data"`` to the measured values. Each call repeats that fit; for many
        calls, use ``problem.scaled_to(estimate.source_scale)`` in place of the problem.

        Every cell counts, except one that cannot be solved and whose values are NaN, as they are
        in ``estimate.values``. Any other NaN gives NaN.
        """
        # The estimators import this module, so it cannot import them at its top.
        from bayes_sf.estimators.least_squares import profiled_chi2

        checked = array_checks.as_array("values", values, self.shape, finite=False)
        return profiled_chi2(self, checked, error_scale)


def assemble(
    arrays: Mapping[str, object],
    cell: ArrayLike | None,
    count: int | None = None,
    overlap: Overlap | None = None,
) -> Problem:
    """Check arrays, named as in `Problem.from_arrays`, and make a Problem of them.

    Unlike that method, this takes the number of cells, and rows that share their points.
    """
    points, functions = array_checks.as_array("design", arrays["design"], ("N", "K")).shape
    if not points or not functions:
        raise InputError("design is empty. Give at least one point and one function.")
    fields: PyTree = {
        name: _field(name, arrays.get(name), shape)
        for name, shape in _shapes(points, functions).items()
    }
    index, count = array_checks.cell_index(cell, points, count)
    problem = Problem(**fields, cells=Cells.build(index, count, functions), overlap=overlap)
    _check_noise(problem)
    return dataclasses.replace(problem, stiff=_is_stiff(problem), **_on_device(fields))


def keep_cells(problem: Problem, keep: np.ndarray) -> tuple[Problem, np.ndarray]:
    """Return the problem with only the cells marked in ``keep`` (B,), and the rows that remain."""
    cell = np.asarray(problem.cell)
    rows = np.flatnonzero(keep[cell])
    if keep.all():
        return problem, rows
    arrays = {name: array[rows] for name, array in jax.device_get(_arrays(problem)).items()}
    if problem.covariance is not None:
        arrays["covariance"] = arrays["covariance"][:, rows]
    return assemble(arrays, (np.cumsum(keep) - 1)[cell[rows]], int(keep.sum())), rows


def _arrays(problem: Problem) -> dict[str, Array]:
    """Return those of the problem's arrays that have a row for each point."""
    return {name: array for name in _shapes(0, 0) if (array := vars(problem)[name]) is not None}


def _shapes(points: int, functions: int) -> dict[str, array_checks.Shape]:
    return {
        "design": (points, functions),
        "value": (points,),
        "error": (points,),
        "offset": (points,),
        "abscissa": (points,),
        "sources": (points, "S"),
        "relative_sources": (points, "S"),
        "covariance": (points, points),
    }


def _field(name: str, array: object, shape: array_checks.Shape) -> Numbers | None:
    """Check one array. One that is left out is zero, or None if the problem can do without it."""
    if array is None and name in ("abscissa", "covariance"):
        return None
    if array is None and name not in ("design", "value"):
        return np.zeros([0 if isinstance(size, str) else size for size in shape])
    return array_checks.as_array(name, array, shape)


def _on_device(fields: Mapping[str, Numbers | None]) -> PyTree:
    # JAX may share memory with an aligned NumPy array, and the caller's may change later.
    return {
        name: jax.device_put(np.array(array)) if isinstance(array, np.ndarray) else array
        for name, array in fields.items()
    }


def _check_noise(problem: Problem) -> None:
    sources: list[Numbers] = [problem.sources]
    if problem.relative_sources.shape[1]:
        if not array_checks.is_concrete(problem.value, problem.relative_sources):
            return
        sources.append(np.asarray(problem.relative_sources) * np.asarray(problem.value)[:, None])
    singular = problem.overlap is not None
    array_checks.check_noise(problem.error, sources, problem.covariance, singular=singular)


def _is_stiff(problem: Problem) -> bool:
    """Tell whether some own error is tiny beside the sources. Unknown noise counts as stiff."""
    relative, matrix = problem.relative_sources, problem.covariance
    if not problem.sources.shape[1] + relative.shape[1]:
        return False
    scale = problem.value if relative.shape[1] else np.zeros(len(relative))
    noise = problem.error, problem.sources, relative, matrix, scale
    if not array_checks.is_concrete(*noise):
        # A derivative, unlike jit and vmap, leaves the values themselves known.
        noise = jax.lax.stop_gradient(noise)
    if not array_checks.is_concrete(*noise):
        return True
    error, sources, relative, matrix, scale = noise
    own = np.asarray(error) ** 2 + (0 if matrix is None else np.asarray(matrix).diagonal())
    shared = np.einsum("is,is->i", *[np.asarray(sources)] * 2)
    shared += np.einsum("is,is->i", *[np.asarray(relative)] * 2) * np.asarray(scale) ** 2
    if (shared > _STIFF * own).any():
        return True
    return bool(np.sum(shared[own > 0] / own[own > 0]) > 10 * _STIFF)


def _from_correlation(
    correlation: ArrayLike, error: ArrayLike | None, covariance: ArrayLike | None
) -> Numbers:
    if error is None or covariance is not None:
        raise InputError("correlation goes with error, and in place of covariance.")
    error = array_checks.as_array("error", error, ("N",))
    correlation = array_checks.as_array("correlation", correlation, (len(error), len(error)))
    array_checks.check_noise(error, [], None, singular=False)
    diagonal = correlation.diagonal()
    if array_checks.is_concrete(diagonal) and not np.allclose(diagonal, 1, atol=1e-6):
        raise InputError("The diagonal of correlation is not 1. Pass a covariance as covariance.")
    return correlation * error[:, None] * error
