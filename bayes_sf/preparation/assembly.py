"""The last step: the arrays of the Problem, row by row, with the names of its sources."""

import numpy as np
import pandas as pd

from bayes_sf.core.problem import Problem, assemble
from bayes_sf.data.columns import columns_of, require
from bayes_sf.data.measurements import Measurements
from bayes_sf.estimators import chi2
from bayes_sf.preparation.assumptions.choice import has_both_signs
from bayes_sf.preparation.assumptions.unknowns import Unknowns
from bayes_sf.preparation.cells.assignment import Assignment
from bayes_sf.preparation.cells.rows import RowMap, row_map
from bayes_sf.preparation.centring.bin_centring import Centring
from bayes_sf.preparation.options import PreparationOptions
from bayes_sf.preparation.setup import Setup
from bayes_sf.processes.neutrino.corrections import left_uncorrected
from bayes_sf.processes.process import Process
from bayes_sf.processes.terms import Terms, Variation
from bayes_sf.remarks import Remarks, note


def assemble_setup(
    data: Measurements,
    unknowns: Unknowns,
    terms: Terms,
    cells: Assignment,
    centring: Centring,
    options: PreparationOptions,
) -> Setup:
    rows = row_map(cells, centring.scale, options.kernel, columns_of(data))

    def on_rows(design: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        design, offset = design[cells.point], offset[cells.point]
        centred_offset = offset + (design * centring.difference).sum(axis=1)
        return rows.entries(design * centring.ratio), rows.entries(centred_offset)

    variations = [Variation(v.name, *on_rows(v.design, v.offset)) for v in terms.variations]
    may_shift = [name for name, known in unknowns.assumed.items() if known.fitted]
    fitted = [v for v in variations if v.name in may_shift]
    unfitted = [v for v in variations if v.name not in may_shift]
    in_offset = [v for v in fitted if not v.design.any()]
    in_design = [v for v in fitted if v.design.any()]

    design, offset = on_rows(terms.design, terms.offset)
    centred = bool((centring.ratio != 1).any() or centring.difference.any())
    of_reference = rows.entries(centring.sources)
    if not centring.fitted:
        for i, shift in enumerate(of_reference.T):
            unfitted.append(Variation(f"reference {i + 1}", np.zeros_like(design), shift))
        of_reference = of_reference[:, :0]

    relative, names = data.multiplicative, np.array(data.source_names, object)
    additive = [rows.values(data.sources[:, ~relative]), *(v.offset for v in in_offset)]
    arrays = {
        "design": design,
        "value": rows.values(data.value),
        "error": rows.errors(data.error),
        "offset": offset,
        "abscissa": _abscissa(data, unknowns.process, options.weight_variable, rows),
        "sources": np.column_stack([*additive, of_reference]),
        "relative_sources": rows.fractions(data.sources[:, relative], data.value),
        "covariance": None if data.covariance is None else rows.covariance(data.covariance),
    }
    cell = cells.cell[rows.first]
    problem = assemble(arrays, cell, len(cells.centres), rows.overlap(data.error))
    source_names = (
        *names[~relative],
        *(f"assumed {v.name}" for v in in_offset),
        *(f"reference {i + 1}" for i in range(of_reference.shape[1])),
        *(f"assumed {v.name}" for v in in_design),
        *names[relative],
    )

    remarks = Remarks(data.notes, data.warnings) + unknowns.remarks + cells.remarks
    remarks += centring.remarks
    asked = [name for name in ("isoscalar", "radiative") if getattr(options, name)]
    remarks += left_uncorrected(data, unknowns, asked)
    if options.kernel is not None:
        remarks += note(f"The kernel averages {len(rows.row)} points into {len(rows.first)}.")
    return Setup(
        problem=_with_sources_in_design(problem, in_design),
        unknowns=unknowns,
        centres=cells.centres.assign(n=np.bincount(cell, minlength=len(cells.centres))),
        points=_points(data, rows),
        source_names=source_names,
        unfitted=tuple(unfitted),
        data=data,
        rows=rows,
        centred=centred,
        remarks=remarks,
    )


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


def _with_sources_in_design(problem: Problem, variations: list[Variation]) -> Problem:
    """An assumption such as R moves a point in proportion to F2, which a first fit supplies."""
    if not variations:
        return problem
    first_fit = np.asarray(chi2(problem, error_scale="data").values)[np.asarray(problem.cell)]
    signal, design = np.asarray(problem.value - problem.offset), np.asarray(problem.design)
    alone = np.divide(signal[:, None], design, np.zeros_like(design), where=design != 0)
    values = np.where(np.isnan(first_fit), alone, first_fit)
    shifts = [v.offset + (v.design * values).sum(axis=1) for v in variations]
    return problem.replace(sources=np.column_stack([problem.sources, *shifts]))
