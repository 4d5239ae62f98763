"""From `Measurements` and options to a `Problem` with its labels, the `Setup`.

`prepare` lists the steps. `assumptions` chooses the process and the unknown functions, `cells`
groups the points, the process applies its own corrections, and `centring` refers each point to the
centre of its cell. The last steps are here: the arrays of the problem, and the errors of counts.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from bayes_sf.array_checks import Numbers, PyTree, is_concrete
from bayes_sf.compiling import run_once
from bayes_sf.data.measurements import Input, Measurements, columns_of, digest, require
from bayes_sf.data.names import QUANTITY
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.reduced import to_differences, to_reduced
from bayes_sf.estimators import chi2
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.padding import solve_padded
from bayes_sf.estimators.problem import Problem, assemble
from bayes_sf.messages import InputError, note
from bayes_sf.options import choice, integer, repeated
from bayes_sf.physics.kinematics import namespace
from bayes_sf.physics.process import PointModel, Process
from bayes_sf.physics.processes import CorrectionOptions, check_options
from bayes_sf.physics.terms import require_kinematics, with_linear_terms
from bayes_sf.preparation import published
from bayes_sf.preparation.assumptions import (
    ProcessOptions,
    allow_for_minor_functions,
    check_suits,
    choose_process,
    choose_unknowns,
)
from bayes_sf.preparation.cells import Assignment, CellOptions, assign_cells
from bayes_sf.preparation.centring import Centring, CentringOptions, refer_to_centres
from bayes_sf.preparation.setup import RowMap, Setup, row_map
from bayes_sf.uncertain import Source

_MOST_ROUNDS = 20
"""The most fits that `with_poisson_errors` makes. A few are usually enough."""
_SETTLED = 1e-6
"""The change of the errors, as a fraction, at which the rounds end."""


class PreparationOptions(
    CentringOptions, CellOptions, CorrectionOptions, ProcessOptions, ReadOptions
):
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


def prepare(
    data: Measurements,
    options: PreparationOptions,
    *,
    share: bool = False,
    continuous: bool = False,
) -> Setup:
    """Turn measurements into a labelled `Problem`.

    With ``share`` a point serves every window that holds it, and otherwise only the nearest.
    ``continuous`` says that a form or a prior will give F2 everywhere, which `published` may need.
    """
    data = to_differences(data.select(*options.select))
    process = choose_process(data, options.process)
    data = check_suits(to_reduced(data, process.name), process)
    check_options(process, options)
    if QUANTITY in data.points and (corrections := options.changed().keys() & process.options):
        raise InputError(
            f"--{min(corrections)} is for cross sections. Give those alone, or drop it."
        )
    data, process = published.with_published(data, process, bool(options.assume))

    model = choose_unknowns(data, process, options)
    require_kinematics(data, process, [*model.functions, *model.fixed])
    cells = assign_cells(data, process, options, share)
    model = allow_for_minor_functions(model, cells, options.extract)
    model = published.checked(process.correct(with_linear_terms(model), options), continuous)
    setup = _assemble(model, cells, refer_to_centres(model, cells, options), options)
    if setup.centred and not published.is_linear(setup):
        raise InputError("Points of R, or of ratios of targets, cannot be centred. Drop --cells.")
    return with_poisson_errors(setup, partial(least_squares, options=options))


def least_squares(setup: Setup, options: PreparationOptions) -> Estimate:
    """Run the χ² fit with every cell free. It is joint, unless cells share points."""
    solve = partial(run_once, chi2, error_scale=options.error_scale)
    return solve_padded(solve, setup.problem)


@dataclass(frozen=True)
class ArrayInput(Input):
    """The record that some measurements came from a user's `Problem`."""

    cells: int = 0
    """The number of its cells, with the empty ones."""


def measurements(problem: Problem, names: Sequence[str]) -> Measurements:
    """Present a user's `Problem` as a table with its own process, which every command takes.

    It has no kinematics: the column x numbers the cells from 1, and y is the abscissa. Without
    ``names``, the functions are f0, f1, ...
    """
    if not is_concrete(*jax.tree.leaves(problem)):
        raise InputError("Tables cannot be traced. Under jit, grad or vmap, use sf.estimators.")
    if problem.overlap is not None:
        raise InputError("The cells of this Problem share points. Give the data that it came from.")
    problem, (count, functions) = jax.device_get(problem), problem.shape
    names = names or [f"f{k}" for k in range(functions)]
    if len(set(names)) != len(names) or len(names) != functions:
        raise InputError(f"extract names the functions of a Problem. Give {functions} names.")
    points = {"file": "arrays", "line": np.arange(len(problem.value)), "x": problem.cell + 1.0}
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
        inputs=(ArrayInput("arrays", "Problem", digest(content), cells=count),),
        notes=("A Problem has no kinematics: x numbers its cells from 1, and y is its abscissa.",),
    )


def _assemble(
    model: PointModel, cells: Assignment, centring: Centring, options: PreparationOptions
) -> Setup:
    """Build the arrays of the problem, row by row, and sort its sources."""
    data, point = model.data, cells.point
    if data.inputs and isinstance(given := data.inputs[0], ArrayInput):
        # Row b of a result is cell b of the user's Problem, also if some cells have no point.
        centres = pd.DataFrame({"x": np.arange(given.cells) + 1.0, "Q2": np.nan})
        cells = cells._replace(cell=data.points["x"].to_numpy(int)[point] - 1, centres=centres)
    rows = row_map(cells, centring.scale, options.kernel, columns_of(data))

    def centred(design: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offset = offset[point] + (design[point] * centring.difference).sum(axis=1)
        return rows.entries(design[point] * centring.ratio), rows.entries(offset)

    value, sources = rows.values(data.value), []
    absolute, fractions = rows.values(data.sources), rows.fractions(data.sources, data.value)
    for j, name in enumerate(data.source_names):
        scales, fitted = bool(data.multiplicative[j]), name not in data.propagated
        shifts = (fractions if scales else absolute)[:, j]
        if scales and not fitted and options.error_scale == "data":
            shifts, scales = shifts * value, False
        sources.append(Source(name, "data", shifts, scales, fitted))
    for each in model.uncertainties:
        design, shifts = centred(
            0 * model.design if each.design is None else each.design, each.shifts
        )
        in_design = None if each.design is None else design
        sources.append(dataclasses.replace(each, design=in_design, shifts=shifts))
    for i, shifts in enumerate(rows.entries(centring.sources).T, 1):
        sources.append(Source(f"reference {i}", "centring", shifts, fitted=centring.fitted))
    propagated = [each for each in sources if not each.fitted]
    relative = [each for each in sources if each.fitted and each.multiplicative]
    others = [each for each in sources if each.fitted and not each.multiplicative]
    additive = [each for each in others if not _moves_design(each)]
    with_functions = [each for each in others if _moves_design(each)]

    design, offset = centred(model.design, model.offset)
    arrays = {
        "design": design,
        "value": value,
        "error": rows.errors(data.error),
        "offset": offset,
        "abscissa": _abscissa(data, model.process, options.weight_variable, rows),
        "sources": _side_by_side(additive, len(value)),
        "relative_sources": _side_by_side(relative, len(value)),
        "covariance": None if data.covariance is None else rows.covariance(data.covariance),
    }
    cell = cells.cell[rows.first]
    problem = assemble(arrays, cell, len(cells.centres), rows.overlap(data.error))
    problem = _with_sources_in_design(problem, with_functions)

    factors = [] if data.factors is None else [data.factors.add_prefix("factor_")]
    points = pd.concat([data.points, *factors], axis=1).iloc[point[rows.first]]
    points = points.reset_index(drop=True)
    remarks = cells.remarks + centring.remarks
    remarks += model.process.check_cells(model, points, cell, None if centring.moves else problem)
    if options.kernel is not None:
        remarks += note(f"The kernel averages {len(rows.row)} points into {len(rows.first)}.")
    return Setup(
        **vars(model.with_remarks(remarks)),
        problem=problem,
        centres=cells.centres.assign(n=np.bincount(cell, minlength=len(cells.centres))),
        points=points,
        sources=(*additive, *with_functions, *relative, *propagated),
        rows=rows,
        centred=centring.moves,
    )


def _moves_design(source: Source) -> bool:
    design = source.design
    return design is not None and (not is_concrete(design) or bool(design.any()))


def _side_by_side(sources: list[Source], rows: int) -> Numbers:
    """Stack the shifts of S sources as (rows, S), also if there are none or JAX traces them."""
    columns = [each.shifts for each in sources]
    return namespace(*columns).column_stack([np.zeros((rows, 0)), *columns])


def _abscissa(data: Measurements, process: Process, name: str, rows: RowMap) -> np.ndarray | None:
    """Return the variable of the weight functions for each row, or None if points lack y.

    Where a charge or a spin direction separates the functions, the variable carries its sign.
    """
    if process.abscissa is not None:
        variable = np.asarray(process.abscissa(columns_of(data), name))
    elif name == "y" and ("y" not in data.points or data.points["y"].isna().any()):
        return None
    else:
        variable = require(data, name, "--abscissa")
        if process.sign and process.has_both_signs(data):
            variable = variable * np.where(data.points[process.sign] > 0, 1, -1)
    return rows.values(variable) / rows.values(np.ones(len(data)))


def _with_sources_in_design(problem: Problem, sources: list[Source]) -> Problem:
    """Add the fitted sources that shift a point in proportion to the functions.

    An assumed R does so, in proportion to F2. A first χ² fit supplies the functions. In a cell that
    it cannot solve, each function has the size that would explain the point alone.
    """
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


def one_count(data: Measurements) -> np.ndarray:
    """Return the (N,) value of one count where the error is √counts, and NaN elsewhere."""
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
    """Give each count the variance that ``fit`` expects of it, and at least 1.

    With √counts as its error, a point that came out low weighs too much, and every mean falls by
    about one count (Neyman's χ²). With the variance of the fitted mean, least squares settles at
    the maximum of the Poisson likelihood. This is iteratively reweighted least squares.
    """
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
    said = note("The variance of each count is its fitted mean, and at least 1.")
    return setup.with_remarks(said)
