"""Measurements and options, made into a Setup. Each step has a file of its own.

The last step: the arrays of the Problem, row by row, with the names of its sources.

The errors of a table of counts, taken from the fitted mean.

With √counts as its error, a point that came out low weighs too much, and every mean falls by about
one count (Neyman's χ²). With the variance of the fitted mean, least squares settles at the maximum
of the Poisson likelihood. This is iteratively reweighted least squares.

The options of every step of preparation, as one set.

A Problem as measurements of a process of the user's own, so that every command takes it.

It has no kinematics. The cells are numbered from 1 in the column x, and the abscissa stands as y.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bayes_sf.array_checks import Numbers, PyTree, is_concrete
from bayes_sf.compiling import run_once
from bayes_sf.data.measurements import Input, Measurements, columns_of, digest, require
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.reduced import to_differences, to_reduced
from bayes_sf.estimators import chi2
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.padding import pad
from bayes_sf.estimators.problem import Problem, assemble
from bayes_sf.messages import InputError, Remarks, note, warning
from bayes_sf.options import choice, integer, repeated
from bayes_sf.physics.process import Prepared, Process, Terms, Unknowns
from bayes_sf.physics.processes import StepOptions, check_options
from bayes_sf.physics.terms import linear_terms, require_kinematics
from bayes_sf.preparation.assumptions import (
    ProcessOptions,
    allow_for_minor_functions,
    check_suits,
    choose_process,
    choose_unknowns,
    has_both_signs,
)
from bayes_sf.preparation.cells import Assignment, CellOptions, assign_cells
from bayes_sf.preparation.centring import Centring, CentringOptions, refer_to_centres
from bayes_sf.preparation.setup import RowMap, Setup, row_map
from bayes_sf.uncertain import Source, side_by_side


class PreparationOptions(CentringOptions, CellOptions, StepOptions, ProcessOptions, ReadOptions):
    """Process and cells"""

    select = repeated(tuple, "A cut, such as 'Q2>=1000' or '2<=Q2<=800'. Repeatable.")
    error_scale = choice(
        ("fit", "data"),
        "error scale",
        "Multiplicative sources follow the fitted mean (fit) or stay as printed (data).",
        "fit",
    )
    seed = integer("The seed of every random number.", 0)

    @property
    def weight_variable(self) -> str:
        """The abscissa of the weight functions. Commands that have weights let the user choose."""
        return "y"


_NAME = "arrays"


@dataclass(frozen=True)
class ArrayInput(Input):
    cells: int = 0
    """Empty ones count too."""


def measurements(problem: Problem, names: Sequence[str]) -> Measurements:
    """Without ``names``, the functions are f0, f1, ..."""
    if not is_concrete(*jax.tree.leaves(problem)):
        raise InputError("Tables cannot be traced. Under jit, grad or vmap, use sf.estimators.")
    if problem.overlap is not None:
        raise InputError("The cells of this Problem share points. Give the data that it came from.")
    problem, (count, functions) = jax.device_get(problem), problem.shape
    names = names or [f"f{k}" for k in range(functions)]
    if len(set(names)) != len(names) or len(names) != functions:
        raise InputError(f"extract names the functions of a Problem. Give {functions} names.")
    points = {"file": _NAME, "line": np.arange(len(problem.value)), "x": problem.cell + 1.0}
    points |= {} if problem.abscissa is None else {"y": problem.abscissa}
    points |= {f"coef_{name}": each for name, each in zip(names, problem.design.T, strict=True)}
    additive, relative = problem.sources.shape[1], problem.relative_sources.shape[1]
    content = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(problem))
    return Measurements(
        pd.DataFrame(points | {"offset": problem.offset}),
        np.asarray(problem.value),
        np.asarray(problem.error),
        np.hstack([problem.sources, problem.relative_sources]),
        tuple(f"s{j}" for j in range(additive + relative)),
        np.arange(additive + relative) >= additive,
        None if problem.covariance is None else np.asarray(problem.covariance),
        inputs=(ArrayInput(_NAME, "Problem", digest(content), cells=count),),
        notes=("A Problem has no kinematics: x numbers its cells from 1, and y is its abscissa.",),
    )


def with_empty_cells(data: Measurements, cells: Assignment) -> Assignment:
    """Row b of a result is cell b of the Problem, also if some cells have no point."""
    if not data.inputs or not isinstance(given := data.inputs[0], ArrayInput):
        return cells
    centres = pd.DataFrame({"x": np.arange(given.cells) + 1.0, "Q2": np.nan})
    return cells._replace(cell=data.points["x"].to_numpy(int)[cells.point] - 1, centres=centres)


def assemble_setup(
    data: Measurements,
    unknowns: Unknowns,
    terms: Terms,
    cells: Assignment,
    centring: Centring,
    options: PreparationOptions,
) -> Setup:
    cells = with_empty_cells(data, cells)
    rows = row_map(cells, centring.scale, options.kernel, columns_of(data))

    def on_rows(design: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design, offset = design[cells.point], offset[cells.point]
        centred_offset = offset + (design * centring.difference).sum(axis=1)
        return _on_rows(rows, design * centring.ratio), _on_rows(rows, centred_offset)

    design, offset = on_rows(terms.design, terms.offset)
    value = rows.values(data.value)
    of_data = _of_data(data, rows, value if options.error_scale == "data" else None)
    of_centring = [
        Source(f"reference {i}", "centring", shifts, fitted=centring.fitted)
        for i, shifts in enumerate(rows.entries(centring.sources).T, 1)
    ]
    assumed = []
    for each in terms.sources:
        moved = on_rows(0 * terms.design if each.design is None else each.design, each.shifts)
        in_design = None if each.design is None else moved[0]
        assumed.append(dataclasses.replace(each, design=in_design, shifts=moved[1]))
    fitted = [each for each in (*of_data, *assumed, *of_centring) if each.fitted]
    propagated = [each for each in (*of_data, *assumed, *of_centring) if not each.fitted]
    relative = [each for each in fitted if each.multiplicative]
    with_functions = [each for each in fitted if _moves_design(each)]
    additive = [each for each in fitted if not each.multiplicative and each not in with_functions]

    arrays = {
        "design": design,
        "value": value,
        "error": rows.errors(data.error),
        "offset": offset,
        "abscissa": _abscissa(data, unknowns.process, options.weight_variable, rows),
        "sources": _side_by_side([each.shifts for each in additive], len(value)),
        "relative_sources": side_by_side([each.shifts for each in relative], len(value)),
        "covariance": None if data.covariance is None else rows.covariance(data.covariance),
    }
    cell, points = cells.cell[rows.first], _points(data, rows)
    problem = assemble(arrays, cell, len(cells.centres), rows.overlap(data.error))
    remarks = Remarks(data.notes, data.warnings) + unknowns.remarks + cells.remarks
    fixed = [name for name in unknowns.process.functions if name not in unknowns.functions]
    remarks += centring.remarks + unknowns.process.check_cells(points, cell, fixed)
    centred = bool((centring.ratio != 1).any() or centring.difference.any())
    if centred and not is_concrete(design, offset):
        remarks += warning(
            "Derivatives by an assumption hold the bin-centring model and its uncertainty fixed."
        )
    if options.kernel is not None:
        remarks += note(f"The kernel averages {len(rows.row)} points into {len(rows.first)}.")
    return Setup(
        problem=_with_sources_in_design(problem, with_functions),
        unknowns=unknowns,
        centres=cells.centres.assign(n=np.bincount(cell, minlength=len(cells.centres))),
        points=points,
        sources=(*additive, *with_functions, *relative, *propagated),
        data=data,
        rows=rows,
        centred=centred,
        remarks=remarks,
    )


def for_centring(terms: Terms, centre: Callable[[Terms], Centring]) -> Centring:
    """Bin centring works in NumPy, so it sees the value of a traced assumption, if that has one."""
    if is_concrete(terms.design, terms.offset):
        return centre(terms)
    design, offset = (
        np.asarray(each) if is_concrete(each) else each for each in jax.lax.stop_gradient(terms[:2])
    )
    try:
        return centre(Terms(design, offset))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "Bin centring needs the values of the assumptions, which jit and vmap hide. Use grad "
            "or jacfwd alone, or give centring='none'."
        ) from error


def _on_rows(rows: RowMap, array: np.ndarray) -> np.ndarray:
    if is_concrete(array) or not rows.averages:
        return rows.entries(array)
    return cast(
        np.ndarray, jax.ops.segment_sum((array.T * rows.weight).T, rows.row, len(rows.first))
    )


def _moves_design(source: Source) -> bool:
    return source.design is not None and (
        not is_concrete(source.design) or bool(source.design.any())
    )


def _side_by_side(columns: list[np.ndarray], points: int) -> Numbers:
    return side_by_side(columns, points) if is_concrete(*columns) else jnp.column_stack(columns)


def _of_data(data: Measurements, rows: RowMap, printed: np.ndarray | None) -> list[Source]:
    """With the ``printed`` values, those that are only propagated keep the size that they have."""
    relative = data.multiplicative
    shifts = np.empty((len(relative), len(rows.first)))
    shifts[~relative] = rows.values(data.sources[:, ~relative]).T
    shifts[relative] = rows.fractions(data.sources[:, relative], data.value).T
    sources = []
    for name, own, scales in zip(data.source_names, shifts, map(bool, relative), strict=True):
        fitted = name not in data.propagated
        if scales and not fitted and printed is not None:
            own, scales = own * printed, False
        sources.append(Source(name, "data", own, scales, fitted))
    return sources


def _points(data: Measurements, rows: RowMap) -> pd.DataFrame:
    """Each row's first point, with a column ``factor_NAME`` for each factor in its value."""
    points = data.points
    if data.factors is not None:
        points = points.join(data.factors.add_prefix("factor_"))
    return points.iloc[rows.point[rows.first]].reset_index(drop=True)


def _abscissa(data: Measurements, process: Process, name: str, rows: RowMap) -> np.ndarray | None:
    """Where a charge or a spin direction does the separating, the variable carries its sign."""
    if process.abscissa is not None:
        variable = np.asarray(process.abscissa(columns_of(data), name))
        return rows.values(variable) / rows.values(np.ones(len(data)))
    if name == "y" and ("y" not in data.points or data.points["y"].isna().any()):
        return None
    variable = require(data, name, "--abscissa")
    if process.sign and has_both_signs(data, process):
        variable = variable * np.where(data.points[process.sign] > 0, 1, -1)
    return rows.values(variable) / rows.values(np.ones(len(data)))


def _with_sources_in_design(problem: Problem, sources: list[Source]) -> Problem:
    """An assumption such as R moves a point in proportion to F2, which a first fit supplies."""
    if not sources:
        return problem
    first_fit = run_once(chi2, problem, error_scale="data").values
    xp: PyTree = np if is_concrete(first_fit, *(each.design for each in sources)) else jnp
    signal = xp.asarray(problem.value) - xp.asarray(problem.offset)
    design, first_fit = xp.asarray(problem.design), xp.asarray(first_fit)[xp.asarray(problem.cell)]
    alone = xp.where(design != 0, signal[:, None] / xp.where(design != 0, design, 1.0), 0.0)
    values = xp.where(xp.isnan(first_fit), alone, first_fit)
    shifts = [each.moves(values, signal) for each in sources]
    return problem.replace(sources=xp.column_stack([problem.sources, *shifts]))


_MOST_ROUNDS = 20
_SETTLED = 1e-6
"""The change of the errors, as a fraction, at which the rounds end."""


def one_count(data: Measurements) -> np.ndarray:
    """(N,) the value that one count stands for, where the error is √counts, and NaN elsewhere."""
    if "exposure" not in data.points or not data.error.all():
        return np.full(len(data), np.nan)
    # Factors scale a value and its error alike, and so leave this ratio as it was read.
    counts = (data.value / data.error) ** 2
    unit = data.error / np.sqrt(np.maximum(counts, 1))
    exposure = data.points["exposure"]
    is_root = np.isclose(counts, counts.round(), rtol=1e-9) | np.isclose(unit * exposure, 1)
    counted = (exposure.notna() & is_root).groupby(data.points["file"]).transform("all")
    return np.where(counted, unit, np.nan)


def with_poisson_errors(setup: Setup, fit: Callable[[Setup], Estimate]) -> Setup:
    """The setup in which each count has the variance that ``fit`` expects of it, and at least 1."""
    rows, unit = setup.rows, one_count(setup.data)
    if np.isnan(unit).all():
        return setup
    weight = rows.values(np.ones(len(unit)))
    for _ in range(_MOST_ROUNDS):
        mean = np.full(len(unit), np.nan)
        mean[rows.point] = (np.asarray(fit(setup).mean) / weight)[rows.row]
        error = np.sqrt(unit * np.maximum(mean, unit))
        error = rows.errors(np.where(np.isnan(error), setup.data.error, error))
        before = np.asarray(setup.problem.error)
        setup = dataclasses.replace(setup, problem=setup.problem.replace(error=error))
        if np.allclose(error, before, rtol=_SETTLED, atol=0):
            break
    return setup.with_remarks(
        note("The variance of each count is its fitted mean, and at least 1.")
    )


def prepare(data: Measurements, options: PreparationOptions, *, share: bool = False) -> Setup:
    """With ``share``, a point serves every window that holds it, and otherwise the nearest."""
    data = to_differences(data.select(*options.select))
    process = choose_process(data, options.process)
    data = check_suits(to_reduced(data, process.name), process)
    check_options(process, options)
    unknowns = choose_unknowns(data, process, options)
    require_kinematics(data, process)
    cells = assign_cells(data, process, options, share)
    unknowns = allow_for_minor_functions(data, unknowns, cells, options.extract)
    prepared = Prepared(data, unknowns, linear_terms(data, unknowns))
    data, unknowns, terms = process.correct(prepared, options)
    centring = for_centring(terms, lambda t: refer_to_centres(data, unknowns, t, cells, options))
    setup = assemble_setup(data, unknowns, terms, cells, centring, options)
    setup = with_poisson_errors(setup, lambda each: least_squares(each, options))
    return setup.with_remarks(process.check_lever_arms(setup.points, setup.problem, setup.centred))


def least_squares(setup: Setup, options: PreparationOptions) -> Estimate:
    """The χ² fit of free cells. It is joint, unless cells share points."""
    solve = partial(run_once, chi2, error_scale=options.error_scale)
    return pad(setup.problem).solve(solve).estimate
