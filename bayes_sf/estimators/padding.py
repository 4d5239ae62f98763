"""Padding a problem to one of a few sizes, so that another cut of the data compiles nothing.

The added points lie in an added cell that cannot be solved, and the added sources are zero, so
neither changes any result. Everything here runs in NumPy: each JAX operation on a new shape would
be a compilation of its own.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from bayes_sf.array_checks import Numbers, PyTree
from bayes_sf.compiling import run_once
from bayes_sf.estimators.arrays import Cells, Group, Overlap
from bayes_sf.estimators.estimate import Covariance, Estimate, Projector
from bayes_sf.estimators.problem import Problem

_FEWEST_POINTS = 96
# Past this many numbers in the largest array, the padding costs more than a compilation.
_LARGEST = 3_000_000


class _Sizes(NamedTuple):
    points: int
    cells: int
    width: int
    """Places for points in each cell."""
    additive: int
    relative: int


class Padded(NamedTuple):
    """A problem, and the larger one that stands in for it. The two may be the same."""

    original: Problem
    problem: Problem

    def solve(self, estimator: Callable[[Problem], Estimate]) -> "Solution":
        whole = jax.device_get(estimator(self.problem))
        estimate = whole if self.problem is self.original else _trim(whole, self)
        return Solution(estimate, whole, self)

    def real_sources(self) -> np.ndarray:
        """Where the original's sources stand among the padded ones."""
        additive = np.arange(self.original.sources.shape[1])
        relative = np.arange(self.original.relative_sources.shape[1])
        return np.append(additive, self.problem.sources.shape[1] + relative)


class Solution(NamedTuple):
    estimate: Estimate
    """Of the original problem, in NumPy arrays."""
    whole: Estimate
    padded: Padded

    def rough_errors(self) -> np.ndarray:
        """(B, K) `Projector.rough_errors` of the original problem."""
        rough = run_once(_rough_errors, self.whole.projector, self.padded.problem)
        return rough[: self.padded.original.shape[0]]


_rough_errors = jax.jit(Projector.rough_errors)


def pad(problem: Problem) -> Padded:
    """A problem with a covariance matrix, or a large one, stays as it is."""
    if problem.covariance is not None or (sizes := _sizes(problem)) is None:
        return Padded(problem, problem)
    small, points = jax.device_get(problem), sizes.points
    large = dataclasses.replace(
        small,
        design=_extend(small.design, points),
        value=_extend(small.value, points),
        error=_extend(small.error, points, fill=1.0),
        offset=_extend(small.offset, points),
        abscissa=None if small.abscissa is None else _extend(small.abscissa, points, fill=1.0),
        sources=_extend(small.sources, points, sizes.additive),
        relative_sources=_extend(small.relative_sources, points, sizes.relative),
        cells=_cells(small.cells, sizes),
        overlap=None if small.overlap is None else _overlap(small.overlap, points),
    )
    return Padded(problem, jax.device_put(large))


def _rung(size: int, lowest: int) -> int:
    """The first of lowest, 4 lowest, 16 lowest, ... that holds this size."""
    return lowest if size <= lowest else _rung(size, 4 * lowest)


def _round_up(size: int, step: int) -> int:
    return -(-size // step) * step


def _sizes(problem: Problem) -> _Sizes | None:
    """The other sizes follow from the number of points where they can, which leaves few shapes."""
    count, functions = problem.shape
    additive = _round_up(problem.sources.shape[1], 8)
    relative = _round_up(problem.relative_sources.shape[1], 8)
    # One point and one cell more, to hold the padding.
    points = _rung(len(problem.value) + 1, _FEWEST_POINTS)
    width = _rung(int(np.asarray(problem.cells.sizes).max()), 4)
    cells = _rung(count + 1, max(4 * points // width, 2))
    if cells * width * max(additive + relative, 8 * functions) > _LARGEST:
        return None
    return _Sizes(points, cells, width, additive, relative)


def _extend(array: Numbers, *sizes: int, fill: float = 0) -> PyTree:
    """The array, with its leading axes filled up to these sizes."""
    result = np.full((*sizes, *array.shape[len(sizes) :]), fill, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def _cells(cells: Cells, sizes: _Sizes) -> Cells:
    """One group. The added points belong to the last cell, but are masked out of it."""
    index, counts = np.asarray(cells.index), _extend(cells.sizes, sizes.cells)
    by_cell = np.argsort(index, kind="stable")
    starts = np.minimum(np.cumsum(counts) - counts, len(index) - 1)
    place = np.arange(sizes.width)
    mask = place < counts[:, None]
    points = by_cell[starts[:, None] + place * mask]
    point_slots = np.full(sizes.points, mask.size - 1)
    point_slots[points[mask]] = np.flatnonzero(mask)
    rows = _rung(len(cells.redundant), min(sizes.points, 4 * _FEWEST_POINTS))
    arrays: PyTree = (
        _extend(index, sizes.points, fill=sizes.cells - 1),
        counts,
        (Group(points, mask),),
        np.arange(sizes.cells),
        point_slots,
        _extend(cells.redundant, rows, fill=sizes.points - 1),
    )
    return Cells(*arrays)


def _overlap(overlap: Overlap, points: int) -> Overlap:
    pairs = _rung(len(overlap.rows), points)
    return Overlap(_extend(overlap.rows, pairs), _extend(overlap.correlation, pairs))


def _trim(whole: Estimate, padded: Padded) -> Estimate:
    original, sources = padded.original, padded.real_sources()
    cells, points = slice(original.shape[0]), slice(len(original.value))
    pairs = slice(0 if original.overlap is None else len(original.overlap.rows))

    def take(array: Numbers | None, *index: slice | np.ndarray) -> PyTree:
        return None if array is None else array[index]

    projector, parts, every = whole.projector, whole.parts, slice(None)
    rows, columns = slice(len(original.cells.redundant)), sources
    if whole.parameters is None:
        details = jax.tree.map(lambda array: array[cells], whole.details)
    else:
        # Shared parameters feel every point, and follow the sources as further columns.
        rows, details = points, whole.details | {"weights": whole.details["weights"][:, points]}
        columns = np.append(sources, np.arange(-len(whole.parameters), 0))
    return dataclasses.replace(
        whole,
        values=whole.values[cells],
        errors=whole.errors[cells],
        status=whole.status[cells],
        cell_chi2=whole.cell_chi2[cells],
        mean=whole.mean[points],
        pulls=whole.pulls[points],
        shifts=take(whole.shifts, sources),
        shift_errors=take(whole.shift_errors, sources),
        source_scale=whole.source_scale[points],
        details=details,
        projector=Projector(
            original.cells,
            projector.weights[points],
            take(projector.gain, cells, every, columns),
            take(projector.probe, rows, columns),
            take(projector.rows, rows),
        ),
        parts=Covariance(
            parts.blocks[cells],
            take(parts.factor, cells, every, columns),
            link_cells=take(parts.link_cells, pairs),
            link_blocks=take(parts.link_blocks, pairs),
        ),
    )
