"""A continuous fit or posterior as a curve that other analyses can use, and as an LHAPDF set.

`ResultCurves` lets a result be assumed, or serve as a truth or a centring reference. A `Curve`
carries its uncertainty as sources, each of which is one function of x and Q². A fit gets a source
for each of its parameters and propagated sources, and a posterior gets the principal components of
its draws. `export_lhapdf` writes the same functions as replicas on a grid.
"""

import os
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayes_sf.array_checks import is_concrete
from bayes_sf.messages import InputError, Remarks, note, warning
from bayes_sf.physics.curves.curve import (
    Curve,
    Curves,
    Faults,
    Range,
    SharedSource,
    kinematics,
    outside_faults,
)
from bayes_sf.physics.curves.structure_sets import write_set
from bayes_sf.physics.kinematics import ELASTIC_X, Columns
from bayes_sf.physics.partons import InterpolatingGrid, Nodes
from bayes_sf.results import storage
from bayes_sf.results.draws import Draws
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.linear import Linear, root
from bayes_sf.results.parameterization import continuum
from bayes_sf.results.prediction import outside_the_data
from bayes_sf.results.result import AnyResult, Result
from bayes_sf.uncertain import ASSUMED, FOR_ALL_ROWS, Measured

_CHUNK = 1024
"""The points that are evaluated at a time, since a posterior holds all of its draws at each."""
_PROBES = 150
"""A posterior's components are found at so many measured points, as many between them, and a third
as many anywhere in their range.
"""
_VARIANCE_KEPT = 0.998
"""The share of the variance that the components must hold at each of those points."""
REPLICAS = 200
_STEPS = (0.16, 0.3)
"""The spacing of a set in ln(x / (1 − x)) and in ln Q². It is halved as long as needed."""
_MISS, _WORST_MISS = 0.1, 0.5
"""The target for the interpolation error, in units of the result's errors, and the interpolation
error at which the export is refused.
"""
_ROUNDS = 8
"""The iterations by which `_stretched` finds its power."""


Layers = dict[str, np.ndarray]
"""For each quantity (n, 1 + S): its values, and then the shift of each source."""


class ResultCurves:
    """A result as curves. ``words`` name it in messages. One without a `Continuum` is refused."""

    def __init__(self, result: Result, words: str = "the given result") -> None:
        if not isinstance(result, Extraction) or "points" not in result.tables:
            raise InputError(f"{words} is a result of {result.kind}. Give a fit or a posterior.")
        if (whole := continuum(result)) is None:
            raise InputError(f"{words} is no curve. {result.cannot_predict()}")
        if whole.parameterization.obstacle:
            raise InputError(f"{words} is no curve. {whole.parameterization.obstacle}")
        self.result, self.continuum, self.words = result, whole, words
        self.names = [name for name in result.quantities if name in whole.names]
        places = result.tables["points"].filter(["x", "Q2"]).dropna(axis=1).drop_duplicates()
        self._measured = places
        self.valid = Range(**{str(key): (each.min(), each.max()) for key, each in places.items()})
        self._latest: tuple[pd.DataFrame, Layers] | None = None

    def __str__(self) -> str:
        return self.words

    def curves(self, process: str) -> Curves:
        """Return a curve for each quantity, for use in an analysis of this process."""
        own = self._parameters
        count = len(own.noise.sign) if isinstance(own, Linear) else self._components.shape[1]

        def curve(name: str) -> Curve:
            layer = partial(self._layer, name)
            sources = (SharedSource((self, i), partial(layer, 1 + i)) for i in range(count))
            remarks = partial(self._remarks, name, process)
            values = partial(layer, 0)
            return Curve(self.words, values, (*sources,), False, self.valid, remarks, self._faults)

        return {name: curve(name) for name in self.names}

    def at(self, x: np.ndarray, q2: np.ndarray) -> tuple[pd.DataFrame, Measured]:
        """Return these points for each target and charge in turn, and the quantities there."""
        rows = self.continuum.rows(x, q2)
        return rows.centres.fillna({"x": ELASTIC_X}), self.continuum(self._parameters, rows)

    @cached_property
    def _parameters(self) -> Measured:
        """The result's parameters. For a fit, their errors become as few sources as they are."""
        uncertain = self.result.uncertain
        if not isinstance(uncertain, Linear):
            return uncertain
        kept = uncertain.only(FOR_ALL_ROWS).columns
        together = uncertain.with_columns({"all": uncertain.concatenate(list(kept.values()))})
        shifts, signs = root(np.nan_to_num(together.covariance(["all"])))
        ends = np.cumsum([len(each.value) for each in kept.values()])[:-1]
        parts = zip(kept.items(), np.split(shifts[:, signs > 0], ends), strict=True)
        return Linear.from_shifts({n: (c.value, part) for (n, c), part in parts}, self.words)

    @cached_property
    def _components(self) -> np.ndarray:
        """The principal components (D, S), which take the deviations of D draws to S shifts."""
        logs = np.log(self._measured.reindex(columns=["x", "Q2"]).to_numpy(float))
        random = np.random.default_rng(0)
        first, second = random.choice(logs, (2, _PROBES))
        between = first + random.random((_PROBES, 1)) * (second - first)
        anywhere = logs.min(axis=0) + random.random((_PROBES // 3, 2)) * np.ptp(logs, axis=0)
        _, draws = self.at(*np.exp(np.vstack([first, between, anywhere])).T)
        rows = np.vstack([draws.columns[name] for name in self.names if name in draws.columns])
        rows = rows[np.isfinite(rows).all(axis=1)]
        rows = rows[np.ptp(rows, axis=1) > 1e-12 * np.abs(rows[:, 0])]
        rows = rows - rows.mean(axis=1, keepdims=True)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        variances, axes = (each[..., ::-1] for each in np.linalg.eigh(rows @ rows.T))
        kept = np.cumsum(axes**2 * variances, axis=1).min(axis=0)
        count = 1 + int(np.argmax(kept >= _VARIANCE_KEPT))
        return rows.T @ axes[:, :count] / np.sqrt(variances[:count] * (rows.shape[1] - 1))

    def _layer(self, name: str, layer: int, at: Columns) -> np.ndarray:
        """Return a quantity's values if ``layer`` is 0, and otherwise the shift of that source.

        Each source asks for the same points in turn, so all layers are kept for the latest points.
        """
        if not is_concrete(*at.values()):
            raise InputError(
                f"{self.words} cannot be differentiated by x or Q2. Write it as a set with "
                "--lhapdf, and give that."
            )
        if self.continuum.needs_q2(name):
            kinematics(self.words, at)
        if name != "R" and (text := self.wrong_target(at)):
            raise InputError(text)
        wanted = self.places(at)
        if self._latest is None or not self._latest[0].equals(wanted):
            starts = range(0, len(wanted), _CHUNK)
            parts = [self.layers(wanted[i : i + _CHUNK]) for i in starts]
            self._latest = wanted, {key: np.vstack([p[key] for p in parts]) for key in parts[0]}
        if name not in self._latest[1] or not np.isfinite(self._latest[1][name][:, 0]).all():
            raise InputError(
                f"{self.words} gives no {name} at some of these points. See which with predict, "
                "and cut them with --select."
            )
        return self._latest[1][name][:, layer]

    def places(self, at: Columns) -> pd.DataFrame:
        """Return the x, Q2, target and charge of the points, as far as the result
        tells them apart.
        """
        keys = list(map(str, self.continuum.families))
        if missing := [key for key in keys if key not in at]:
            if len(self.continuum.families) > 1:
                raise InputError(f"{self.words} needs the {missing[0]}. Give it with --set.")
            at = {**{key: self.continuum.families[key].iloc[0] for key in keys}, **at}
        places = pd.DataFrame({key: np.asarray(at[key]) for key in ("x", "Q2") if key in at})
        return places.reindex(columns=["x", "Q2"]).assign(
            **{key: np.broadcast_to(at[key], len(places)) for key in keys}
        )

    def layers(self, wanted: pd.DataFrame, whole: bool = False) -> Layers:
        """Return the layers at these `places`, and as `ASSUMED` those of the propagated sources.

        With ``whole``, each draw of a posterior is a source, so that not even the smallest of its
        components is lost.
        """
        distinct = wanted[["x", "Q2"]].drop_duplicates()
        centres, found = self.at(*distinct.to_numpy(float).T)
        rows = wanted.merge(centres.reset_index(names="row"), "left", list(wanted))["row"]
        if rows.isna().any():
            lacking = wanted[rows.isna().to_numpy()].iloc[0].drop(["x", "Q2"])
            named = ", ".join(f"{key} {value}" for key, value in lacking.items())
            raise InputError(f"{self.words} has no {named}. Cut those points with --select.")
        layers = {}
        for name in found.columns.keys() & [*self.names, ASSUMED]:
            column, value = found.columns[name], found.value(name)[:, None]
            if not isinstance(found, Draws):
                shifts = column.shifts
            elif whole:
                shifts = (column - value) / np.sqrt(column.shape[1] - 1)
            else:
                shifts = (column - value) @ self._components
            layers[name] = np.hstack([value, shifts])[
                ... if name == ASSUMED else rows.to_numpy(int)
            ]
        return layers

    def wrong_target(self, at: Columns) -> str | None:
        """Return a message if some points are of another target than the result."""
        own = self.result.info.get("target")
        others = set(np.unique(np.asarray(at.get("target", []), str))) - {own}
        if own is None or not others:
            return None
        return (
            f"{self.words} is for the target {own}, but is used for {min(others)}. Give a result "
            "for that target, or cut its points with --select."
        )

    def _faults(self, at: Columns) -> Faults:
        outside = outside_the_data(self.places(at), self.result, self.continuum)
        return outside_faults(self.words, at, outside)

    def _remarks(self, name: str, process: str, at: Columns) -> Remarks:
        info, said = self.result.info, Remarks(notes=(*self._faults(at),))
        if text := self.wrong_target(at):
            said += note(text)
        if "target" not in at and info.get("target"):
            said += note(f"The input names no target. {self.words} is for {info['target']}.")
        if name != "R" and (process == "neutrino") != (info["process"] == "neutrino"):
            raise InputError(
                f"{self.words} has the {name} of the process {info['process']}, which is not that "
                f"of {process}. Give another curve."
            )
        if not info["converged"]:
            said += warning(f"{self.words} did not converge, so its values may be wrong.")
        return said


def opened(item: "str | AnyResult") -> ResultCurves:
    """Return a result as curves. It is given as itself, as its tree or as the path of its file."""
    if isinstance(item, str):
        return ResultCurves(storage.read(item), item)
    return ResultCurves(Result(item))


def export_lhapdf(result: Result, folder: str | os.PathLike[str]) -> Remarks:
    """Write a continuous result as a set of replicas, on a grid that spans its data.

    Member 0 is the result's own mean, and not that of a sample of it. Returns a note on what was
    written.
    """
    curves = ResultCurves(result, "For --lhapdf, this result")
    info, families = curves.result.info, curves.continuum.families
    names = [name for name in curves.result.process.functions if name in curves.names]
    if not names:
        raise InputError(
            f"An LHAPDF set holds structure functions, but only {', '.join(curves.names)} is known "
            "between the cells. Give each function a --form, or sample with --prior smooth."
        )
    if len(families) > 1:
        raise InputError(
            f"An LHAPDF set is for one {families.columns[-1]}. Choose it with --select."
        )
    valid = curves.valid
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
        replicas = _replicas(curves, names, x, q2)
        if (miss := _largest_miss(curves, replicas, x, q2)) <= _MISS:
            break
    if miss > _WORST_MISS:
        raise InputError(
            f"These functions vary too quickly for an LHAPDF grid, which would be off by "
            f"{miss:.2g}σ between its nodes. Write a table with predict."
        )
    family, listed = families.iloc[0], ", ".join(names)
    write_set(
        folder,
        x,
        q2,
        replicas,
        process=info["process"],
        target=family.get("target", info.get("target")),
        charge=family.get("charge"),
        description=f"{listed} from {info['points']} points, by {curves.result.how}.",
    )
    return note(
        f"{folder} holds {listed} for x from {x[0]:.3g} to {x[-1]:.3g} and Q2 from "
        f"{q2[0]:.3g} to {q2[-1]:.3g}. Where that has no data, the prior or the form decides."
    )


def _nodes(ends: np.ndarray, step: float) -> np.ndarray:
    """Return even nodes, with more at the ends, where LHAPDF takes the slope from one chord."""
    low, high = ends
    even = np.linspace(low, high, max(int((high - low) / step), 4) + 2)
    near = (even[1] - even[0]) * np.array([0.15, 0.45])
    return np.sort(np.concatenate([even, low + near, high - near]))


def _chunks(x: np.ndarray, q2: np.ndarray) -> list[np.ndarray]:
    """Split the points of a grid into parts (2, n)."""
    points = np.reshape(np.meshgrid(x, q2, indexing="ij"), (2, -1))
    return np.split(points, range(_CHUNK, points.shape[1], _CHUNK), axis=1)


def _replicas(
    curves: ResultCurves, names: list[str], x: np.ndarray, q2: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the replicas (M, x, Q²) of each function: Gaussian for a fit, or a
    posterior's draws.
    """
    parts: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for points in _chunks(x, q2):
        centres, found = curves.at(*points)
        curves.continuum.parameterization.require(centres)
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
    """Adjust M draws (n, M) to the mean and error (n, 1) of all draws, whose tails they may miss.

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
    """Return normal numbers (S, M) with mean 0 and, if M exceeds S, exactly unit covariance."""
    normals = np.random.default_rng(0).normal(size=(count, REPLICAS))
    normals -= normals.mean(axis=1, keepdims=True)
    if count >= REPLICAS:
        return normals
    return np.linalg.qr(normals.T)[0].T * np.sqrt(REPLICAS - 1)


def _largest_miss(
    curves: ResultCurves, replicas: dict[str, np.ndarray], x: np.ndarray, q2: np.ndarray
) -> float:
    """Return how far LHAPDF's interpolation of member 0 is off at most, in the result's errors."""

    def factor(x: np.ndarray) -> np.ndarray:
        """Return x for xF3 and 1 for the others, since a set holds F3."""
        return np.stack([x ** name.startswith("x") for name in replicas], axis=-1)

    means = np.stack([each.mean(axis=0) for each in replicas.values()], axis=-1)
    grid, largest = InterpolatingGrid([Nodes(x, q2, means / factor(x)[:, None])]), 0.0
    # Not halfway, where the errors of a cubic's two slopes cancel.
    for points in _chunks(*(each[:-1] ** 0.75 * each[1:] ** 0.25 for each in (x, q2))):
        _, found = curves.at(*points)
        for name, read in zip(replicas, (grid.at(*points) * factor(points[0])).T, strict=True):
            error = np.maximum(found.error(name), 1e-7 * np.abs(read) + 1e-300)
            largest = max(largest, np.max(np.abs(read - found.value(name)) / error))
    return largest
