"""Linear propagation of errors: the form of `Uncertain` that a fit has.

Each fitted number is kept with its derivatives by every independent cause of error: the points' own
errors and the correlated sources. A function of such numbers gets its derivatives by the chain
rule, from JAX. Errors, covariances, error budgets and Fieller's intervals all follow from the
derivatives. They are held as a sparse matrix plus a term of low rank, since a dense covariance does
not fit in memory at 100,000 cells.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy import sparse

from bayes_sf.array_checks import PyTree
from bayes_sf.compiling import run_once
from bayes_sf.uncertain import (
    FOR_ALL_ROWS,
    Function,
    Interval,
    Measured,
    Part,
    Ratio,
    Root,
    Values,
    budget_table,
    fieller,
    signed_root,
)

_FEWEST_ROWS = 1024
"""Rows are padded to this times a power of two, so that another cut compiles nothing."""

_DENSE = ("value", "gain", "shifts")
_SPARSE, _OF_NOISE = ("data", "indices", "indptr"), ("of_point", "of_source", "probe", "sign")
"""The arrays of a saved fit: a `Response`, its sparse matrix, and the `ErrorCauses`."""

Slopes = Mapping[str, PyTree]
"""For each result (for a ratio, for each of its two sides), its derivative by each input."""


@dataclass(frozen=True, eq=False)
class ErrorCauses:
    """Independent standard normal numbers: ε for the N points' own errors, and s for S sources."""

    parts: Sequence[Part]
    of_point: np.ndarray
    """(N,) the part of the budget that each ε belongs to."""
    of_source: np.ndarray
    """(S,) the part of the budget that each s belongs to."""
    probe: np.ndarray
    """(N, F) the few mixtures of ε that reach other cells, through fitted sources or parameters."""
    sign: np.ndarray
    """(S,) −1 where a source is subtracted: a user's matrix alone need not be positive."""

    @cached_property
    def files(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """For each file: its part of the budget, its points, and ``probeᵀ probe``
        (F, F) over them.
        """
        members = {int(p): np.flatnonzero(self.of_point == p) for p in np.unique(self.of_point)}
        return [(p, own, (rows := self.probe[own]).T @ rows) for p, own in members.items()]

    @cached_property
    def gram(self) -> np.ndarray:
        """(F, F) ``probeᵀ probe`` over all points."""
        return self.probe.T @ self.probe


@dataclass(frozen=True, eq=False)
class Response:
    """n numbers that vary as ``value + own ε + gain probeᵀ ε + shifts s``.

    A cell's ``own`` reaches its own points alone, so nothing here grows as n² or n N.
    """

    value: np.ndarray
    """(n,) NaN in a cell that is not solved."""
    own: sparse.csr_array
    """(n, N)"""
    gain: np.ndarray
    """(n, F)"""
    shifts: np.ndarray
    """(n, S)"""
    ends: np.ndarray | None = None
    """(n, 2) the interval of a ratio or a root."""

    @classmethod
    def to_sources(cls, value: np.ndarray, shifts: np.ndarray, noise: ErrorCauses) -> Self:
        """Make numbers (n,) that the sources shift by (n, S), and no point's own error reaches."""
        points, mixtures = noise.probe.shape
        own, gain = sparse.csr_array((len(value), points)), np.zeros((len(value), mixtures))
        return cls(value, own, gain, shifts)

    def __getitem__(self, rows: np.ndarray | slice) -> "Response":
        ends = None if self.ends is None else self.ends[rows]
        return Response(self.value[rows], self.own[rows], self.gain[rows], self.shifts[rows], ends)


@dataclass(frozen=True, eq=False)
class Linear(Measured[Response]):
    """Named columns, each a `Response` to the same `ErrorCauses`.

    `Measured` describes the methods that it overrides.
    """

    noise: ErrorCauses

    @classmethod
    def from_shifts(cls, columns: Mapping[str, tuple[np.ndarray, np.ndarray]], name: str) -> Self:
        """Make one from each column's values (n,) and shifts (n, S). Its budget has one part."""
        ones = np.ones(next(iter(columns.values()))[1].shape[1], int)
        noise = ErrorCauses([("source", name)], ones[:0], 0 * ones, np.zeros((0, 0)), 1.0 * ones)
        return cls({key: Response.to_sources(*each, noise) for key, each in columns.items()}, noise)

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, np.ndarray], lengths: Mapping[str, int], parts: Sequence[Part]
    ) -> Self:
        """Undo `to_arrays`, given the length of each column and the parts of the budget."""
        stored = {key.removeprefix("linear_"): array for key, array in arrays.items()}
        noise = ErrorCauses(parts, *(stored[key] for key in _OF_NOISE))
        value, gain, shifts = (stored[key] for key in _DENSE)
        own = sparse.csr_array(tuple(map(stored.get, _SPARSE)), (len(value), len(noise.probe)))
        whole, ends = Response(value, own, gain, shifts), np.cumsum([0, *lengths.values()])
        return cls({name: whole[ends[i] : ends[i + 1]] for i, name in enumerate(lengths)}, noise)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Flatten it for a saved result, with the columns one after the other."""
        whole = self.concatenate(list(self.columns.values()))
        holders = ((whole, _DENSE), (whole.own, _SPARSE), (self.noise, _OF_NOISE))
        return {f"linear_{key}": getattr(each, key) for each, keys in holders for key in keys}

    def emptied(self, rows: np.ndarray) -> Self:
        """Put NaN in the marked rows (n,), as in cells that are not solved."""
        columns = {
            name: dataclasses.replace(each, value=np.where(rows, np.nan, each.value))
            for name, each in self.columns.items()
            if name not in FOR_ALL_ROWS
        }
        return self.with_columns({**self.columns, **columns})

    def map(self, function: Function, at: Mapping[str, np.ndarray] | None = None) -> Self:
        values = {name: column.value for name, column in self.columns.items()}
        if at is None:
            results, slopes = run_once(_jacobian, function, values)
        else:
            results, slopes = slopes_by_row(function, values, at)

        def response(outcome: PyTree, of_inputs: PyTree) -> Response:
            if isinstance(outcome, Root):
                return self._root(response(outcome.square, of_inputs.square))
            if isinstance(outcome, Ratio):
                return self._ratio(*map(response, outcome, of_inputs))
            return self._combined(outcome, [(of_inputs[n], c) for n, c in self.columns.items()])

        mapped = {name: response(each, slopes[name]) for name, each in results.items()}
        return self.with_columns({**self.columns, **mapped})

    def _combined(
        self, value: np.ndarray, terms: Sequence[tuple[np.ndarray, Response]]
    ) -> Response:
        """Apply the chain rule. A slope (n,) acts on each row alone, and a slope (n, m) is a
        matrix.
        """
        zero = Response.to_sources(value, np.zeros((len(value), len(self.noise.sign))), self.noise)
        own, gain, shifts = zero.own, zero.gain, zero.shifts
        for slope, column in terms:
            if not (slope := np.nan_to_num(slope, posinf=0, neginf=0)).any():
                continue
            matrix = sparse.diags_array(slope, format="csr") if slope.ndim == 1 else slope
            if column.own.nnz:
                own += sparse.csr_array(matrix) @ column.own
            gain += matrix @ column.gain
            shifts += matrix @ column.shifts
        return Response(value, own, gain, shifts)

    def _ratio(self, a: Response, b: Response) -> Response:
        pairs = (self._between(*pair) for pair in ((a, a), (a, b), (b, b)))
        with np.errstate(all="ignore"):
            ends, value = np.stack(fieller(a.value, b.value, *pairs), axis=1), a.value / b.value
            ratio = self._combined(value, [(1 / b.value, a), (-value / b.value, b)])
        return dataclasses.replace(ratio, ends=ends)

    def _root(self, square: Response) -> Response:
        ends = np.stack(self.with_columns({"": square}).interval("")[1:], axis=1)
        value = signed_root(square.value)
        with np.errstate(divide="ignore"):
            root = self._combined(value, [(0.5 / np.abs(value), square)])
        return dataclasses.replace(root, ends=signed_root(ends))

    def concatenate(self, columns: Sequence[Response]) -> Response:
        ends = [each.ends for each in columns if each.ends is not None]
        return Response(
            np.concatenate([each.value for each in columns]),
            sparse.vstack([each.own for each in columns], format="csr"),
            np.vstack([each.gain for each in columns]),
            np.vstack([each.shifts for each in columns]),
            np.vstack(ends) if len(ends) == len(columns) else None,
        )

    def _between(self, a: Response, b: Response) -> np.ndarray:
        """Return (n,) the covariance of each row of one column with that row of another."""
        noise = self.noise
        total = (a.shifts * b.shifts) @ noise.sign + a.own.multiply(b.own).sum(axis=1)
        total += np.einsum("nf,nf->n", a.gain @ noise.gram + a.own @ noise.probe, b.gain)
        return np.asarray(total + np.einsum("nf,nf->n", b.own @ noise.probe, a.gain))

    def _parts(self, a: Response) -> np.ndarray:
        """Return (n, parts) each row's variance, split by its causes."""
        noise, count = self.noise, len(self.noise.parts)
        parts = a.shifts**2 @ _membership(noise.of_source, noise.sign, count)
        of_points = _membership(noise.of_point, np.ones(len(noise.of_point)), count)
        parts += (a.own.multiply(a.own) @ of_points).toarray()
        for part, points, gram in noise.files if noise.probe.size else ():
            across = a.gain @ gram + 2 * (a.own[:, points] @ noise.probe[points])
            parts[:, part] += np.einsum("nf,nf->n", across, a.gain)
        return np.asarray(parts)

    @cached_property
    def _variances(self) -> dict[str, np.ndarray]:
        return {}

    def budget(self, name: str) -> pd.DataFrame:
        if name not in self._variances:
            column = self.columns[name]
            solved = np.isfinite(column.value)[:, None]
            self._variances[name] = np.where(solved, self._parts(column), np.nan)
        return budget_table(self._variances[name], self.noise.parts)

    def value(self, name: str) -> np.ndarray:
        return self.columns[name].value

    def error(self, name: str) -> np.ndarray:
        return np.sqrt(np.maximum(self.budget(name).to_numpy().sum(axis=1), 0))

    def interval(self, name: str) -> Interval:
        value, ends = self.value(name), self.columns[name].ends
        if ends is None:
            return Interval(value, value - self.error(name), value + self.error(name))
        return Interval(value, *ends.T)

    def ends(self, name: str) -> dict[str, np.ndarray]:
        _, low, high = self.interval(name)
        return {f"{name}_lo": low, f"{name}_hi": high}

    def covariance(self, names: Sequence[str]) -> np.ndarray:
        whole, noise = self.concatenate([self.columns[name] for name in names]), self.noise
        whole = whole[np.arange(len(whole.value)).reshape(len(names), -1).T.ravel()]
        across = whole.own @ noise.probe + whole.gain @ noise.gram / 2
        matrix = across @ whole.gain.T
        matrix = matrix + matrix.T + (whole.shifts * noise.sign) @ whole.shifts.T
        solved = np.isfinite(whole.value)
        return np.where(solved & solved[:, None], matrix + whole.own @ whole.own.T, np.nan)


def _membership(part: np.ndarray, weight: np.ndarray, count: int) -> sparse.csr_array:
    """Return the sparse (causes, parts) that has each cause's weight under its part."""
    return sparse.csr_array((weight, part, np.arange(len(part) + 1)), (len(part), count))


def root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return R (n, m) and signs (m,) with ``R diag(signs) Rᵀ = matrix``, for any symmetric matrix.

    R is Cholesky's factor if the matrix is positive definite, and otherwise comes from the
    eigenvectors. The rows are scaled first, so that small ones keep their precision.
    """
    used = np.flatnonzero(matrix.any(axis=1))
    scale = np.sqrt(np.abs(matrix.diagonal()[used]))
    scale[scale == 0] = 1.0
    scaled = matrix[np.ix_(used, used)] / np.outer(scale, scale)
    try:
        factor, signs = np.linalg.cholesky(scaled), np.ones(len(used))
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(scaled)
        factor, signs = axes * np.sqrt(np.abs(variances)), np.sign(variances)
    columns = np.zeros((len(matrix), len(used)))
    columns[used] = scale[:, None] * factor
    return columns, signs


@jax.jit
def _jacobian(function: Function, values: Values) -> tuple[Values, Slopes]:
    """Return a function's results and its Jacobian, by the cheaper mode of differentiation."""

    def twice(given: Values) -> tuple[object, object]:
        return (results := function(given)), results

    inputs, outputs = (
        sum(each.size for each in jax.tree.leaves(tree))
        for tree in (values, jax.eval_shape(function, values))
    )
    mode = jax.jacrev if outputs < inputs else jax.jacfwd
    slopes, results = mode(twice, has_aux=True)(values)
    return results, slopes


def slopes_by_row(function: Function, values: Values, at: Values) -> tuple[Values, Slopes]:
    """Return the results of a function that treats each row alone, and their derivatives."""
    count = len(next(iter(at.values())))
    size = _FEWEST_ROWS << max((count - 1) // _FEWEST_ROWS, 0).bit_length()
    rows = np.minimum(np.arange(size), count - 1)
    padded = {name: each if name in FOR_ALL_ROWS else each[rows] for name, each in values.items()}
    places = {key: each[rows] for key, each in at.items()}
    found = run_once(_slopes_of_rows, function, padded, places)
    return jax.tree.map(lambda array: array[:count], found)


@jax.jit
def _slopes_of_rows(function: Function, values: Values, at: Values) -> tuple[Values, Slopes]:
    """Differentiate by one step in each whole column, since no row depends on another."""

    def twice(steps: Mapping[str, Array]) -> tuple[object, object]:
        return (results := function({n: values[n] + steps[n] for n in values}, at)), results

    zeros = {n: np.zeros(each.shape if n in FOR_ALL_ROWS else ()) for n, each in values.items()}
    slopes, results = jax.jacfwd(twice, has_aux=True)(zeros)
    return results, slopes
