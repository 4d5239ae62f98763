"""Fitted values, with their response to each cause of error, carried to first order.

A `Linear` as the arrays of a saved fit.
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


@dataclass(frozen=True, eq=False)
class Noise:
    """Independent standard normal numbers: ε for the N points' own errors, and s for S sources."""

    parts: Sequence[Part]
    of_point: np.ndarray
    """(N,) the part of the budget that each ε belongs to."""
    of_source: np.ndarray
    """(S,)"""
    probe: np.ndarray
    """(N, F) the few mixtures of ε that reach other cells, through fitted sources or parameters."""
    sign: np.ndarray
    """(S,) −1 where a source is subtracted: a user's matrix alone need not be positive."""

    @cached_property
    def files(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """Each file's part, its points, and ``probeᵀ probe`` (F, F) over them."""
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

    def __getitem__(self, rows: np.ndarray | slice) -> "Response":
        ends = None if self.ends is None else self.ends[rows]
        return Response(self.value[rows], self.own[rows], self.gain[rows], self.shifts[rows], ends)


@dataclass(frozen=True, eq=False)
class Linear(Measured[Response]):
    noise: Noise

    def map(self, function: Function, at: Mapping[str, np.ndarray] | None = None) -> Self:
        values = {name: column.value for name, column in self.columns.items()}
        results, slopes = (
            _general(function, values) if at is None else slopes_by_row(function, values, at)
        )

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
        """The chain rule. A slope (n,) acts on each row alone, and a slope (n, m) is a matrix."""
        points, mixtures = self.noise.probe.shape
        own = sparse.csr_array((len(value), points))
        gain, shifts = (np.zeros((len(value), n)) for n in (mixtures, len(self.noise.sign)))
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
        """(n,) the covariance of each row of one column with that row of another."""
        noise = self.noise
        total = (a.shifts * b.shifts) @ noise.sign + a.own.multiply(b.own).sum(axis=1)
        total += np.einsum("nf,nf->n", a.gain @ noise.gram + a.own @ noise.probe, b.gain)
        return np.asarray(total + np.einsum("nf,nf->n", b.own @ noise.probe, a.gain))

    def _parts(self, a: Response) -> np.ndarray:
        """(n, parts) each row's variance, by its causes."""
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
    return sparse.csr_array((weight, part, np.arange(len(part) + 1)), (len(part), count))


def root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R (n, m) and signs (m,) with ``R diag(signs) Rᵀ = matrix``, whatever the rows' sizes."""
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


Results = Mapping[str, np.ndarray | Ratio | Root]
Slopes = Mapping[str, Mapping[str, np.ndarray]]
"""For each result (for a ratio, for each of its two sides), by the name of the input."""


def _general(function: Function, values: Values) -> tuple[Results, Slopes]:
    return run_once(_jacobian, function, values)


@jax.jit
def _jacobian(function: Function, values: Values) -> tuple[Values, Slopes]:
    def twice(given: Values) -> tuple[object, object]:
        return (results := function(given)), results

    inputs, outputs = (
        sum(each.size for each in jax.tree.leaves(tree))
        for tree in (values, jax.eval_shape(function, values))
    )
    mode = jax.jacrev if outputs < inputs else jax.jacfwd
    slopes, results = mode(twice, has_aux=True)(values)
    return results, slopes


def slopes_by_row(function: Function, values: Values, at: Values) -> tuple[Results, Slopes]:
    """The results of a function that treats each row alone, and their derivatives."""
    count = len(next(iter(at.values())))
    size = _FEWEST_ROWS << max((count - 1) // _FEWEST_ROWS, 0).bit_length()
    rows = np.minimum(np.arange(size), count - 1)
    padded = {name: each if name in FOR_ALL_ROWS else each[rows] for name, each in values.items()}
    places = {key: each[rows] for key, each in at.items()}
    found = run_once(_slopes_of_rows, function, padded, places)
    return jax.tree.map(lambda array: array[:count], found)


@jax.jit
def _slopes_of_rows(function: Function, values: Values, at: Values) -> tuple[Values, Slopes]:
    """No row depends on another, so one step in a whole column gives every row's slope."""

    def twice(steps: Mapping[str, Array]) -> tuple[object, object]:
        return (results := function({n: values[n] + steps[n] for n in values}, at)), results

    zeros = {n: np.zeros(each.shape if n in FOR_ALL_ROWS else ()) for n, each in values.items()}
    slopes, results = jax.jacfwd(twice, has_aux=True)(zeros)
    return results, slopes


_NOISE = ("of_point", "of_source", "probe", "sign")


def store_linear(linear: Linear) -> tuple[dict[str, int], dict[str, np.ndarray]]:
    """Each column's length, and all columns one after the other."""
    whole = linear.concatenate(list(linear.columns.values()))
    arrays = {"value": whole.value, "gain": whole.gain, "shifts": whole.shifts}
    arrays |= {key: getattr(whole.own, key) for key in ("data", "indices", "indptr")}
    arrays |= {key: getattr(linear.noise, key) for key in _NOISE}
    lengths = {name: len(column.value) for name, column in linear.columns.items()}
    return lengths, {f"linear_{key}": array for key, array in arrays.items()}


def restore_linear(
    lengths: Mapping[str, int], arrays: Mapping[str, np.ndarray], parts: Sequence[Part]
) -> Linear:
    def stored(*keys: str) -> list[np.ndarray]:
        return [arrays[f"linear_{key}"] for key in keys]

    noise, (value, gain, shifts) = Noise(parts, *stored(*_NOISE)), stored("value", "gain", "shifts")
    own = sparse.csr_array((*stored("data", "indices", "indptr"),), (len(value), len(noise.probe)))
    whole, ends = Response(value, own, gain, shifts), np.cumsum([0, *lengths.values()])
    return Linear({name: whole[ends[i] : ends[i + 1]] for i, name in enumerate(lengths)}, noise)
