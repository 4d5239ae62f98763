"""What preparation ends in: a Problem with labels."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sf.core.problem import Problem, keep_cells
from bayes_sf.data.columns import Arrays, require
from bayes_sf.data.measurements import Measurements
from bayes_sf.errors import InputError
from bayes_sf.physics.kinematics import ELASTIC_X
from bayes_sf.preparation.cells.rows import RowMap
from bayes_sf.processes.process import Process, Unknowns
from bayes_sf.processes.quantities import Quantities, quantities_at
from bayes_sf.remarks import Remarks
from bayes_sf.sources import Source


@dataclass(frozen=True, eq=False)
class Setup:
    """A `Problem`, with the names of its functions, cells, points and sources."""

    problem: Problem
    unknowns: Unknowns
    centres: pd.DataFrame
    """A row for each cell: x, Q2 (NaN if the functions do not depend on one), what else tells
    cells apart (W2, charge, target), and n."""
    points: pd.DataFrame
    """A row for each of the problem's: its file, line and kinematics."""
    sources: tuple[Source, ...]
    """On the problem's rows: those of ``problem.sources``, those of ``problem.relative_sources``,
    and then those that are only propagated."""
    data: Measurements
    rows: RowMap
    centred: bool
    remarks: Remarks

    @property
    def process(self) -> Process:
        return self.unknowns.process

    @property
    def functions(self) -> tuple[str, ...]:
        return self.unknowns.functions

    @property
    def source_names(self) -> tuple[str, ...]:
        """Of the fitted sources."""
        return tuple(each.label for each in self.sources if each.fitted)

    @property
    def propagated(self) -> list[Source]:
        return [each for each in self.sources if not each.fitted]

    def at_centres(self) -> Arrays:
        """The centres' kinematics and target, with the assumptions that quantities depend on."""
        at, assumed = columns_at(self.centres, self.data.target), self.unknowns.in_quantities
        return at | {name: np.asarray(known.values(at)) for name, known in assumed.items()}

    @cached_property
    def quantities(self) -> Quantities:
        return quantities_at(self.process, self.functions, self.at_centres())

    def own_errors(self) -> sparse.csr_array:
        """(N, points) how each row moves with one uncorrelated error of each measured point."""
        rows, total = self.rows, self.rows.errors(self.data.error)[self.rows.row]
        share = np.where(total > 0, rows.weight * self.data.error[rows.point], rows.weight)
        share = share / np.where(total > 0, total, rows.errors(np.ones(len(self.data)))[rows.row])
        entries = share * np.asarray(self.problem.error)[rows.row]
        return sparse.csr_array(
            (entries, (rows.row, rows.point)), (len(rows.first), len(self.data))
        )

    def exposure(self) -> np.ndarray | None:
        """(N,) counts per unit of value for each row, if the data have them."""
        if "exposure" not in self.data.points:
            return None
        if self.rows.averages:
            raise InputError("Averaged points are not counts. Drop --kernel.")
        return 1 / self.rows.values(1 / require(self.data, "exposure", "counting"))

    def held_exact(self) -> list[str]:
        """The warning for whoever takes the problem alone, which lacks the propagated sources."""
        felt = (each for each in self.propagated if each.design is not None or each.shifts.any())
        names = " and ".join(dict.fromkeys(each.group or each.name for each in felt))
        words = f"This takes {names} as exact. fit and sample add that uncertainty."
        return [words] if names else []

    def with_remarks(self, remarks: Remarks) -> "Setup":
        return dataclasses.replace(self, remarks=self.remarks + remarks)


def restrict(setup: Setup, keep: np.ndarray) -> Setup:
    """Only the cells (B,) to keep, which are those that can be solved."""
    if not keep.any():
        raise InputError(setup.process.cannot_separate(setup.functions))
    problem, rows = keep_cells(setup.problem, keep)
    return dataclasses.replace(
        setup,
        problem=problem,
        centres=setup.centres[keep].reset_index(drop=True),
        points=setup.points.iloc[rows].reset_index(drop=True),
        sources=tuple(each.on_rows(lambda array: array[rows]) for each in setup.sources),
        rows=setup.rows.keep(rows),
    )


def columns_at(centres: pd.DataFrame, target: str | None) -> Arrays:
    """Some centres as curves take them. ``target`` is that of all points, if they have just one."""
    # A centre that no point reaches has no target or charge. Any will do, as it has no result.
    filled = centres.ffill().bfill() if centres.isna().any(axis=None) else centres
    keys = [key for key in ("x", "Q2", "W2", "charge", "target") if key in centres]
    at: Arrays = {key: filled[key].to_numpy() for key in keys}
    at["x"] = np.nan_to_num(at.get("x", np.full(len(centres), np.nan)), nan=ELASTIC_X)
    if "target" not in at and target is not None:
        at["target"] = np.full(len(centres), target)
    return at
