"""A continuous result as an LHAPDF set: replicas on a grid that spans its data."""

import os

import numpy as np
from scipy.special import expit, logit

from bayes_sf.curves.structure_sets import write_set
from bayes_sf.errors import InputError
from bayes_sf.physics.interpolation import Grid, Nodes
from bayes_sf.remarks import Remarks, note
from bayes_sf.results.derived.as_curves import ResultCurves
from bayes_sf.results.record import Record
from bayes_sf.uncertain.draws import Draws

REPLICAS = 200
_STEPS = (0.16, 0.3)
"""In ln(x / (1 − x)) and in ln Q². They are halved until interpolation misses by `_MISS` σ."""
_MISS, _WORST_MISS = 0.1, 0.5
_CHUNK, _ROUNDS = 1024, 8


def export(record: Record, folder: str | os.PathLike[str]) -> Remarks:
    """Member 0 is the result's own mean, not that of a sample of it."""
    held = ResultCurves(record, "For --lhapdf, this result")
    info, families = held.result.info, held.continuum.families
    names = [name for name in held.result.process.functions if name in held.names]
    if not names:
        raise InputError(
            f"An LHAPDF set holds structure functions, but only {', '.join(held.names)} is known "
            "between the cells. Give each function a --form, or sample with --prior smooth."
        )
    if len(families) > 1:
        raise InputError(
            f"An LHAPDF set is for one {families.columns[-1]}. Choose it with --select."
        )
    valid = held.valid
    if not (valid.x[0] < valid.x[1] < 1 and 0 < valid.Q2[0] < valid.Q2[1] < np.inf):
        raise InputError(
            "An LHAPDF set spans a range in x below 1, and one in Q2, which these data do not. "
            "Write a table with predict."
        )
    for fineness in (1, 2, 4):
        u = _nodes(logit(valid.x), _STEPS[0] / fineness)
        t = _nodes(np.log(valid.Q2), _STEPS[1] / fineness)
        x, q2 = expit(u), np.exp(t)
        x[[0, -1]], q2[[0, -1]] = valid.x, valid.Q2
        replicas = _replicas(held, names, x, q2)
        if (miss := _largest_miss(held, replicas, x, q2)) <= _MISS:
            break
    if miss > _WORST_MISS:
        raise InputError(
            f"These functions vary too quickly for an LHAPDF grid, which would be off by "
            f"{miss:.2g}σ between its nodes. Write a table with predict."
        )
    family = families.iloc[0]
    write_set(
        folder,
        x,
        q2,
        replicas,
        process=info["process"],
        target=family.get("target", info.get("target")),
        charge=family.get("charge"),
        description=f"{', '.join(names)} from {info['points']} points, by {held.result.how}.",
    )
    return note(
        f"{folder} holds {', '.join(names)} for x from {x[0]:.3g} to {x[-1]:.3g} and Q2 from "
        f"{q2[0]:.3g} to {q2[-1]:.3g}. Where that has no data, the prior or the form decides."
    )


def _nodes(ends: np.ndarray, step: float) -> np.ndarray:
    """Closer at the ends, where LHAPDF takes the slope from one chord."""
    low, high = ends
    even = np.linspace(low, high, max(int((high - low) / step), 4) + 2)
    near = (even[1] - even[0]) * np.array([0.15, 0.45])
    return np.sort(np.concatenate([even, low + near, high - near]))


def _chunks(x: np.ndarray, q2: np.ndarray) -> list[np.ndarray]:
    """The grid's points, each part (2, n)."""
    points = np.reshape(np.meshgrid(x, q2, indexing="ij"), (2, -1))
    return [points[:, i : i + _CHUNK] for i in range(0, points.shape[1], _CHUNK)]


def _replicas(
    held: ResultCurves, names: list[str], x: np.ndarray, q2: np.ndarray
) -> dict[str, np.ndarray]:
    """(M, x, Q²) for each function."""
    parts: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for points in _chunks(x, q2):
        centres, found = held.at(*points)
        held.continuum.parameterization.require(centres)
        for name in names:
            column, mean = found.columns[name], found.value(name)
            if isinstance(found, Draws):
                kept = np.unique(np.linspace(0, column.shape[1] - 1, REPLICAS).astype(int))
                parts[name].append(np.column_stack([mean, found.error(name), column[:, kept]]))
            else:
                parts[name].append(mean[:, None] + column.shifts @ _normals(column.shifts.shape[1]))
    whole = {name: np.vstack(each) for name, each in parts.items()}
    if isinstance(found, Draws):
        whole = {name: _stretched(*np.split(each, [1, 2], axis=1)) for name, each in whole.items()}
    return {name: each.T.reshape(-1, len(x), len(q2)) for name, each in whole.items()}


def _stretched(mean: np.ndarray, error: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """(n, M) with the mean and the error (n, 1) of all draws, whose tails these few may miss.

    A function that is positive everywhere is raised to a power, and so stays positive.
    """

    def shortfall(values: np.ndarray) -> np.ndarray:
        return np.asarray(error / (values.std(axis=1, ddof=1, keepdims=True) + 1e-300))

    if (draws <= 0).any():
        return np.asarray(mean + (draws - draws.mean(axis=1, keepdims=True)) * shortfall(draws))
    factors = draws / draws.mean(axis=1, keepdims=True)
    for _ in range(_ROUNDS):
        factors **= np.clip(shortfall(mean * factors), 0.5, 2) ** 0.7
        factors /= factors.mean(axis=1, keepdims=True)
    return np.asarray(mean * factors)


def _normals(count: int) -> np.ndarray:
    """(S, M) with mean 0 and, where there are more replicas than sources, exactly covariance 1."""
    normals = np.random.default_rng(0).normal(size=(count, REPLICAS))
    normals -= normals.mean(axis=1, keepdims=True)
    if count >= REPLICAS:
        return normals
    return np.linalg.qr(normals.T)[0].T * np.sqrt(REPLICAS - 1)


def _largest_miss(
    held: ResultCurves, replicas: dict[str, np.ndarray], x: np.ndarray, q2: np.ndarray
) -> float:
    """Of member 0 between the nodes, in the result's errors."""

    def factor(x: np.ndarray) -> np.ndarray:
        """A set holds F3, not xF3."""
        return np.stack([x ** name.startswith("x") for name in replicas], axis=-1)

    means = np.stack([each.mean(axis=0) for each in replicas.values()], axis=-1)
    grid, largest = Grid([Nodes(x, q2, means / factor(x)[:, None])]), 0.0
    # Not halfway, where the errors of a cubic's two slopes cancel.
    for points in _chunks(*(each[:-1] ** 0.75 * each[1:] ** 0.25 for each in (x, q2))):
        _, found = held.at(*points)
        for name, read in zip(replicas, (grid.at(*points) * factor(points[0])).T, strict=True):
            error = np.maximum(found.error(name), 1e-7 * np.abs(read) + 1e-300)
            largest = max(largest, np.max(np.abs(read - found.value(name)) / error))
    return largest
