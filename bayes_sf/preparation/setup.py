"""What preparation ends in: a `Setup`, which is a `Problem` with the labels of its arrays.

A row of the problem is usually one measured point. But a point may lie in several cells or in none,
the paper's Taylor step rescales it, and ``--kernel`` averages several. `RowMap` is that linear map
from points to rows, and carries the errors through it.
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sf.array_checks import is_concrete
from bayes_sf.data import text
from bayes_sf.data.measurements import Arrays, equal_groups, require
from bayes_sf.estimators.cell_layout import Overlap
from bayes_sf.estimators.problem import Problem, keep_cells
from bayes_sf.messages import InputError
from bayes_sf.physics.kinematics import ELASTIC_X
from bayes_sf.physics.process import PointModel
from bayes_sf.physics.terms import Quantities, quantities_at
from bayes_sf.preparation.cells import Assignment
from bayes_sf.uncertain import Source

KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "gaussian": lambda distance: np.exp(-2 * distance**2),
    "triangle": lambda distance: np.maximum(1 - distance, 1e-3),
    "uniform": np.ones_like,
}
"""The weight of a point in an average, as a function of its distance in half-widths."""


class RowMap(NamedTuple):
    """A sparse matrix from points to rows: entry i adds ``weight[i]`` times ``point[i]`` to
    ``row[i]``.

    Only a kernel gives a row several entries.
    """

    row: np.ndarray
    point: np.ndarray
    weight: np.ndarray
    first: np.ndarray
    """The first entry of each row."""

    @property
    def averages(self) -> bool:
        """Whether some row is the average of several points."""
        return len(self.first) < len(self.row)

    def entries(self, array: np.ndarray, power: int = 1) -> np.ndarray:
        """Sum an array over the entries of each row, with the weights to this power."""
        weighted = (array.T * self.weight**power).T
        if not self.averages:
            return weighted[self.first]
        if not is_concrete(weighted):
            return cast(np.ndarray, jax.ops.segment_sum(weighted, self.row, len(self.first)))
        total = np.zeros((len(self.first), *array.shape[1:]))
        np.add.at(total, self.row, weighted)
        return total

    def values(self, array: np.ndarray) -> np.ndarray:
        """Map an array over the points to one over the rows."""
        return self.entries(array[self.point])

    def errors(self, error: np.ndarray) -> np.ndarray:
        """Propagate the points' uncorrelated errors to the rows, in quadrature."""
        return np.sqrt(self.entries(error[self.point] ** 2, power=2))

    def fractions(self, fractions: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Map multiplicative sources to the rows, averaging them by the size of the values."""
        if not self.averages:
            return fractions[self.point[self.first]]
        size = np.abs(value)[:, None] + 1e-300
        return self.values(fractions * size) / self.values(size)

    def covariance(self, matrix: np.ndarray) -> np.ndarray:
        """Map a dense covariance C of the points to M C Mᵀ, that of the rows."""
        text.check("points in a dense covariance", len(self.first), "The windows' content")
        return self.values(self.values(matrix).T)

    def keep(self, rows: np.ndarray) -> "RowMap":
        """Return the map onto these rows alone, which are in rising order."""
        entries = np.isin(self.row, rows)
        row = np.searchsorted(rows, self.row[entries])
        first = np.unique(row, return_index=True)[1]
        return RowMap(row, self.point[entries], self.weight[entries], first)

    def overlap(self, error: np.ndarray) -> Overlap | None:
        """Return the correlations between rows that hold the same point, if any do."""
        if np.bincount(self.point).max() == 1:
            return None
        total = self.errors(error)
        scaled = self.weight * error[self.point] / np.where(total > 0, total, 1)[self.row]
        matrix = sparse.csr_array((scaled, (self.row, self.point)))
        shared = sparse.triu(matrix @ matrix.T, k=1)
        return Overlap(np.stack([shared.row, shared.col], axis=1).astype(int), shared.data)  # type: ignore[arg-type]


def row_map(
    cells: Assignment, scale: np.ndarray, kernel: str | None, columns: Mapping[str, np.ndarray]
) -> RowMap:
    """Build the map that multiplies each entry of ``cells`` by its ``scale`` (R,).

    With a ``kernel``, the points of a cell that differ only in x are then averaged into one row.
    """
    if kernel is None:
        each = np.arange(len(cells.point))
        return RowMap(each, cells.point, scale, each)
    weight = KERNELS[kernel](cells.distance)
    # Points differ only in x if they share Q² and the beam, or else y, and every sign.
    signs = ("charge", "helicity", "transverse", "asymmetry_kind", "massless")
    same = [columns[key] for key in signs if key in columns]
    if "Q2" in columns and "y" in columns:
        same += [columns["Q2"], columns["Q2"] / (columns["x"] * columns["y"])]
    else:
        same += [columns.get("y", columns.get("Q2", np.arange(len(columns["x"]))))]
    alike = equal_groups([np.nan_to_num(column) for column in same], tolerance=1e-3)
    row = equal_groups([cells.cell, alike[cells.point]])
    first = np.unique(row, return_index=True)[1]
    return RowMap(row, cells.point, scale * weight / np.bincount(row, weight)[row], first)


@dataclass(frozen=True, eq=False, kw_only=True)
class Setup(PointModel):
    """A `Problem`, with the names of its functions, cells, rows and sources.

    The fields of the `PointModel` that it was built from describe the measured points, before
    centring.
    """

    problem: Problem
    centres: pd.DataFrame
    """A row for each cell: x, Q2 (NaN if the functions do not depend on one), what else tells
    cells apart (W2, charge, target), and n."""
    points: pd.DataFrame
    """A row for each of the problem's rows, with its file, line and kinematics."""
    sources: tuple[Source, ...]
    """The sources on the problem's rows: those of ``problem.sources``, those of
    ``problem.relative_sources``, and then those that are only propagated.
    """
    rows: RowMap
    centred: bool
    """Whether bin centring has corrected any point."""

    @property
    def source_names(self) -> tuple[str, ...]:
        """The labels of the fitted sources."""
        return tuple(each.label for each in self.sources if each.fitted)

    @property
    def propagated(self) -> list[Source]:
        """The sources that are not in the problem, and are added to the errors afterwards."""
        return [each for each in self.sources if not each.fitted]

    def at_centres(self) -> Arrays:
        """Return the centres' kinematics, with the assumed functions that quantities need."""
        at, assumed = columns_at(self.centres, self.data.target), self.in_quantities
        return at | {name: np.asarray(known.values(at)) for name, known in assumed.items()}

    @cached_property
    def quantities(self) -> Quantities:
        return quantities_at(self.process, self.functions, self.at_centres())

    def own_errors(self) -> sparse.csr_array:
        """Return (N, points) how each row moves with each point's uncorrelated error."""
        rows, total = self.rows, self.rows.errors(self.data.error)[self.rows.row]
        share = np.where(total > 0, rows.weight * self.data.error[rows.point], rows.weight)
        share = share / np.where(total > 0, total, rows.errors(np.ones(len(self.data)))[rows.row])
        entries = share * np.asarray(self.problem.error)[rows.row]
        return sparse.csr_array(
            (entries, (rows.row, rows.point)), (len(rows.first), len(self.data))
        )

    def exposure(self) -> np.ndarray | None:
        """Return the (N,) counts per unit of value of each row, if the data have them."""
        if "exposure" not in self.data.points:
            return None
        if self.rows.averages:
            raise InputError("Averaged points are not counts. Drop --kernel.")
        return 1 / self.rows.values(1 / require(self.data, "exposure", "counting"))

    def held_exact(self) -> list[str]:
        """Warn whoever takes the problem alone that it lacks the propagated sources."""
        felt = (each for each in self.propagated if each.design is not None or each.shifts.any())
        names = " and ".join(dict.fromkeys(each.group or each.name for each in felt))
        words = f"This takes {names} as exact. fit and sample add that uncertainty."
        return [words] if names else []


def restrict(setup: Setup, keep: np.ndarray) -> Setup:
    """Drop the cells that cannot be solved. ``keep`` (B,) marks the others."""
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
    """Convert centres to the columns that curves take. ``target`` serves if they name none."""
    # A centre that no point reaches has no target or charge. Any will do, as it has no result.
    filled = centres.ffill().bfill() if centres.isna().any(axis=None) else centres
    keys = [key for key in ("x", "Q2", "W2", "charge", "target") if key in centres]
    at: Arrays = {key: filled[key].to_numpy() for key in keys}
    at["x"] = np.nan_to_num(at.get("x", np.full(len(centres), np.nan)), nan=ELASTIC_X)
    if "target" not in at and target is not None:
        at["target"] = np.full(len(centres), target)
    return at
