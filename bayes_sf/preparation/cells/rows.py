"""The linear map from measured points to the rows of a Problem, and the noise carried through."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bayes_sf.core.problem import Overlap
from bayes_sf.data import limits
from bayes_sf.data.columns import equal_groups
from bayes_sf.preparation.cells.assignment import Assignment

KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "gaussian": lambda distance: np.exp(-2 * distance**2),
    "triangle": lambda distance: np.maximum(1 - distance, 1e-3),
    "uniform": np.ones_like,
}


class RowMap(NamedTuple):
    """Each entry adds ``weight`` times a point to a row. Only a kernel gives a row several."""

    row: np.ndarray
    point: np.ndarray
    weight: np.ndarray
    first: np.ndarray
    """The first entry of each row."""

    @property
    def averages(self) -> bool:
        return len(self.first) < len(self.row)

    def entries(self, array: np.ndarray, power: int = 1) -> np.ndarray:
        """The weighted sum, for each row, of an array over the entries."""
        weighted = array * (self.weight**power).reshape(-1, *(1,) * (array.ndim - 1))
        if not self.averages:
            return weighted[self.first] if (np.diff(self.row) < 0).any() else weighted
        total = np.zeros((len(self.first), *array.shape[1:]))
        np.add.at(total, self.row, weighted)
        return total

    def values(self, array: np.ndarray) -> np.ndarray:
        return self.entries(array[self.point])

    def errors(self, error: np.ndarray) -> np.ndarray:
        return np.sqrt(self.entries(error[self.point] ** 2, power=2))

    def fractions(self, fractions: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Multiplicative sources: each row's is the mean of its points', by their size."""
        if not self.averages:
            return fractions[self.point[self.first]]
        size = np.abs(value)[:, None] + 1e-300
        return self.values(fractions * size) / self.values(size)

    def covariance(self, matrix: np.ndarray) -> np.ndarray:
        limits.check("points in a dense covariance", len(self.first), "The windows' content")
        return self.values(self.values(matrix).T)

    def keep(self, rows: np.ndarray) -> "RowMap":
        """The map onto these rows alone, which are in rising order."""
        entries = np.isin(self.row, rows)
        row = np.searchsorted(rows, self.row[entries])
        first = np.unique(row, return_index=True)[1]
        return RowMap(row, self.point[entries], self.weight[entries], first)

    def overlap(self, error: np.ndarray) -> Overlap | None:
        """The correlation between rows that hold the same point."""
        if np.bincount(self.point).max() == 1:
            return None
        from scipy import sparse

        total = self.errors(error)
        scaled = self.weight * error[self.point] / np.where(total > 0, total, 1)[self.row]
        matrix = sparse.csr_array((scaled, (self.row, self.point)))
        shared = sparse.triu(matrix @ matrix.T, k=1)
        return Overlap(np.stack([shared.row, shared.col], axis=1).astype(int), shared.data)  # type: ignore[arg-type]


def row_map(
    cells: Assignment, scale: np.ndarray, kernel: str | None, columns: Mapping[str, np.ndarray]
) -> RowMap:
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
