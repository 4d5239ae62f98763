"""The linear problem that every estimator and model solves."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bayes_sf import array_checks
from bayes_sf.array_checks import Numbers, PyTree
from bayes_sf.estimators.arrays import Arrays, Cells, Overlap
from bayes_sf.estimators.elimination import profiled_chi2
from bayes_sf.messages import InputError, choose

__all__ = ["Overlap", "Problem", "assemble", "keep_cells"]

# The normal equations of the sources lose a share 2⁻⁵² Σ (source / error)² of a result.
_STIFF = 1e7


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem(Arrays):
    """N points in B cells, each cell with K unknown functions θ.

    Point i has the mean ``design[i] · θ[cell[i]] + offset[i]``. The covariance is
    ``diag(error²) + G Gᵀ + covariance``, where the columns of G are those of ``sources``,
    followed by those of ``relative_sources`` times the mean. Build one with `from_arrays`.
    """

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
                the sources. By default the arrays decide, and traced noise takes that route.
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
        """A copy with other arrays, under the names that `from_arrays` takes. The cells stay."""
        shapes = _shapes(*self.design.shape)
        changed: PyTree = {}
        for name, array in arrays.items():
            name = choose(name, shapes, "array to replace")
            changed[name] = _field(name, array, shapes[name])
        problem = dataclasses.replace(self, **changed, finite=False)
        if changed.keys() & {"error", "sources", "relative_sources", "covariance"}:
            _check_noise(problem)
            problem = dataclasses.replace(problem, stiff=_is_stiff(problem))
        elif "value" in changed and array_checks.is_concrete(*jax.tree.leaves(problem)):
            problem = dataclasses.replace(problem, stiff=self.stiff or _is_stiff(problem))
        return dataclasses.replace(problem, **_on_device(changed))

    def chi2(self, values: ArrayLike, *, error_scale: str = "fit") -> Array:
        """``rᵀ D⁻¹ r`` for functions (B, K), with ``r = value − mean(values)``. Differentiable.

        The sources are profiled: this is the minimum, over their shifts s, of the uncorrelated χ²
        plus ``s · s``. No N×N matrix is formed unless the problem has one.

        Multiplicative sources have a fixed size, so χ² is quadratic in ``values``, and its minimum
        is the result of `estimators.chi2`. With ``error_scale="fit"`` they are scaled to that
        fit's mean, and with ``"data"`` to the measured values. Each call repeats that fit; for many
        calls, use ``problem.scaled_to(estimate.source_scale)`` in place of the problem.

        Every cell counts, except one that cannot be solved and whose values are NaN, as they are
        in ``estimate.values``. Any other NaN gives NaN.
        """
        checked = array_checks.as_array("values", values, self.shape, finite=False)
        return profiled_chi2(self, checked, error_scale)


def assemble(
    arrays: Mapping[str, object],
    cell: ArrayLike | None,
    count: int | None = None,
    overlap: Overlap | None = None,
) -> Problem:
    """`Problem.from_arrays` with a stated number of cells, and with rows that may overlap."""
    points, functions = array_checks.as_array("design", arrays["design"], ("N", "K")).shape
    if not points or not functions:
        raise InputError("design is empty. Give at least one point and one function.")
    fields: PyTree = {
        name: _field(name, arrays.get(name), shape)
        for name, shape in _shapes(points, functions).items()
    }
    index, count = array_checks.cell_index(
        np.zeros(points) if cell is None else cell, points, count
    )
    problem = Problem(**fields, cells=Cells.build(index, count, functions), overlap=overlap)
    _check_noise(problem)
    return dataclasses.replace(problem, stiff=_is_stiff(problem), **_on_device(fields))


def keep_cells(problem: Problem, keep: np.ndarray) -> tuple[Problem, np.ndarray]:
    """The problem with only the cells (B,) to keep, and which of its rows remain."""
    cell = np.asarray(problem.cell)
    rows = np.flatnonzero(keep[cell])
    if keep.all():
        return problem, rows
    fields = {name: getattr(problem, name) for name in _shapes(0, 0)}
    given = {name: array for name, array in fields.items() if array is not None}
    arrays = {name: array[rows] for name, array in jax.device_get(given).items()}
    if problem.covariance is not None:
        arrays["covariance"] = arrays["covariance"][:, rows]
    return assemble(arrays, (np.cumsum(keep) - 1)[cell[rows]], int(keep.sum())), rows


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
    """Traced noise may be."""
    relative, matrix = problem.relative_sources, problem.covariance
    if not problem.sources.shape[1] + relative.shape[1]:
        return False
    scale = problem.value if relative.shape[1] else np.zeros(len(relative))
    if not array_checks.is_concrete(problem.error, problem.sources, relative, matrix, scale):
        return True
    own = np.asarray(problem.error) ** 2 + (0 if matrix is None else np.asarray(matrix).diagonal())
    shared = np.einsum("is,is->i", *[np.asarray(problem.sources)] * 2)
    shared += np.einsum("is,is->i", *[np.asarray(relative)] * 2) * np.asarray(scale) ** 2
    return bool(
        (shared > _STIFF * own).any() or np.sum(shared[own > 0] / own[own > 0]) > 10 * _STIFF
    )


def _from_correlation(
    correlation: ArrayLike, error: ArrayLike | None, covariance: ArrayLike | None
) -> Numbers:
    if error is None or covariance is not None:
        raise InputError("correlation goes with error, and in place of covariance.")
    error = array_checks.as_array("error", error, ("N",))
    correlation = array_checks.as_array("correlation", correlation, (len(error), len(error)))
    array_checks.check_noise(error, [], None, singular=False)
    if array_checks.is_concrete(correlation) and not np.allclose(
        correlation.diagonal(), 1, atol=1e-6
    ):
        raise InputError("The diagonal of correlation is not 1. Pass a covariance as covariance.")
    return correlation * error[:, None] * error
