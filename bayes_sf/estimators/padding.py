"""Padding a problem to one of a few sizes, so that other cuts reuse the compiled program.

JAX compiles a program for each shape of its arrays, which takes far longer than a fit. So the
commands run the built-in estimators through `solve_padded`. The added points lie in an added cell
that cannot be solved, and the added sources are zero, so neither changes any result. Everything
here runs in NumPy: each JAX operation on a new shape would be a compilation of its own.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from bayes_sf.array_checks import Numbers, PyTree
from bayes_sf.estimators.cell_layout import Cells, Overlap
from bayes_sf.estimators.estimate import Covariance, Estimate, Projector
from bayes_sf.estimators.problem import Problem

# The smallest padded problem. Each further size is four times the one before.
_FEWEST_POINTS = 96
# Past this many numbers in the largest array, the padding costs more than a compilation.
_LARGEST = 3_000_000


def solve_padded(estimator: Callable[[Problem], Estimate], problem: Problem) -> Estimate:
    """Run a built-in estimator on the padded problem, and return the estimate without the padding.

    The result is in NumPy arrays. A user's method must not be run so: it would see the padding.
    """
    large = pad_problem(problem)
    whole = jax.device_get(estimator(large))
    return whole if large is problem else _trim(whole, problem, large)


def pad_problem(problem: Problem) -> Problem:
    """Pad the problem to the next size. A large one, or one with a covariance matrix, stays."""
    count, functions = problem.shape
    additive = _round_up(problem.sources.shape[1], 8)
    relative = _round_up(problem.relative_sources.shape[1], 8)
    # One point and one cell more hold the padding. The number of cells follows from that of the
    # points where it can, which leaves few shapes.
    points = _next_size(len(problem.value) + 1, _FEWEST_POINTS)
    width = _next_size(int(np.asarray(problem.cells.sizes).max()), 4)
    cells = _next_size(count + 1, max(4 * points // width, 2))
    largest = cells * width * max(additive + relative, 8 * functions)
    if problem.covariance is not None or largest > _LARGEST:
        return problem
    small = jax.device_get(problem)
    if (overlap := small.overlap) is not None:
        overlap = Overlap(*(_extend(each, _next_size(len(each), points)) for each in overlap))
    large = dataclasses.replace(
        small,
        design=_extend(small.design, points),
        value=_extend(small.value, points),
        error=_extend(small.error, points, fill=1.0),
        offset=_extend(small.offset, points),
        abscissa=None if small.abscissa is None else _extend(small.abscissa, points, fill=1.0),
        sources=_extend(small.sources, points, additive),
        relative_sources=_extend(small.relative_sources, points, relative),
        cells=_padded_cells(Cells.build(np.asarray(small.cell), cells, functions, width), points),
        overlap=overlap,
    )
    return jax.device_put(large)


def _next_size(size: int, lowest: int) -> int:
    """Return the first of lowest, 4 lowest, 16 lowest, ... that holds this size."""
    return lowest if size <= lowest else _next_size(size, 4 * lowest)


def _round_up(size: int, step: int) -> int:
    return -(-size // step) * step


def _extend(array: Numbers, *sizes: int, fill: float = 0) -> PyTree:
    """Fill the leading axes of the array up to these sizes."""
    result = np.full((*sizes, *array.shape[len(sizes) :]), fill, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def _padded_cells(cells: Cells, points: int) -> Cells:
    """Add points to a layout. They belong to its last cell, but are masked out of it."""
    rows = _next_size(len(cells.redundant), min(points, 4 * _FEWEST_POINTS))
    return dataclasses.replace(
        cells,
        index=_extend(cells.index, points, fill=len(cells.sizes) - 1),
        point_slots=_extend(cells.point_slots, points, fill=cells.groups[0].mask.size - 1),
        redundant=_extend(cells.redundant, rows, fill=points - 1),
        surplus=None,
    )


def _trim(whole: Estimate, problem: Problem, large: Problem) -> Estimate:
    """Cut the estimate of the ``large`` problem down to the cells, points and sources of ours."""
    cells, points = slice(problem.shape[0]), slice(len(problem.value))
    pairs = slice(0 if problem.overlap is None else len(problem.overlap.rows))
    relative = large.sources.shape[1] + np.arange(problem.relative_sources.shape[1])
    sources = np.append(np.arange(problem.sources.shape[1]), relative)

    def take(array: Numbers | None, *index: slice | np.ndarray) -> PyTree:
        return None if array is None else array[index]

    rows, columns = slice(len(problem.cells.redundant)), sources
    if whole.parameters is None:
        details = jax.tree.map(lambda array: array[cells], whole.details)
    else:
        # Shared parameters feel every point, and follow the sources as further columns.
        rows, details = points, whole.details | {"weights": whole.details["weights"][:, points]}
        columns = np.append(sources, np.arange(-len(whole.parameters), 0))
    old, (blocks, factor, _, *links) = whole.projector, whole.parts
    low_rank = cells, slice(None), columns
    shared = take(old.gain, *low_rank), take(old.probe, rows, columns), take(old.rows, rows)
    projector = Projector(problem.cells, old.weights[points], *shared)
    links = [take(each, pairs) for each in links]
    parts = Covariance(blocks[cells], take(factor, *low_rank), None, *links)

    kept: PyTree = dict.fromkeys(("values", "errors", "status", "cell_chi2"), cells)
    kept |= dict.fromkeys(("mean", "pulls", "source_scale"), points)
    kept |= dict.fromkeys(("shifts", "shift_errors"), sources)
    fields = {name: take(getattr(whole, name), index) for name, index in kept.items()}
    return dataclasses.replace(whole, projector=projector, parts=parts, details=details, **fields)
