"""The model that bin centring follows: the user's curves, or a smooth fit to the same data."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayes_sf.core.checks import is_concrete
from bayes_sf.core.envelope import fit_envelope
from bayes_sf.curves.curve import Curve, Curves, Formula, SharedSource
from bayes_sf.data.columns import Arrays
from bayes_sf.data.measurements import Measurements
from bayes_sf.physics.kinematics import Column, Columns, bjorken_x, hadronic_mass2

_DEGREE = 5
# The prior width of a first-order term, and the factor by which each further order is damped.
_DAMPINGS = tuple(itertools.product((0.03, 0.1, 0.3, 1.0), (0.2, 0.35, 0.6)))
# In GeV²: about the width of a resonance, within which the functions can change by their own size.
_RESONANCE_WIDTH = 0.3


class Model(NamedTuple):
    curves: Curves
    """One for each extracted function, in their order."""
    goodness: tuple[float, float] | None = None
    """χ² and its degrees of freedom, if it is a fit."""


def described(models: Sequence[Model]) -> str:
    """One phrase for the models of all the cells."""
    parts = (part for curve in models[0].curves.values() for part in curve.words.split(" and "))
    words = " and ".join(dict.fromkeys(parts))
    if not (fits := [each.goodness for each in models if each.goodness is not None]):
        return words
    chi2, ndf = np.sum(fits, axis=0)
    return f"{words} (χ²/ndf = {chi2:.0f}/{ndf:.0f})"


class Points(NamedTuple):
    """The measurements that a model is fitted to."""

    at: Arrays
    design: np.ndarray
    value: np.ndarray
    error: np.ndarray
    sources: np.ndarray

    def of(self, points: np.ndarray) -> "Points":
        at = {key: column[points] for key, column in self.at.items()}
        return Points(at, *(array[points] for array in self[1:]))


def points_of(
    data: Measurements, axes: list[str], design: np.ndarray, offset: np.ndarray
) -> Points:
    sources = data.sources * np.where(data.multiplicative, data.value[:, None], 1)
    variance = data.error**2 + (0 if data.covariance is None else data.covariance.diagonal())
    error = np.sqrt(variance + 1e-6 * (sources**2).sum(axis=1))
    at = {key: data.points[key].to_numpy() for key in axes}
    return Points(at, design, data.value - offset, error, sources)


class _Basis(NamedTuple):
    at: Callable[[Columns], Column]
    """(R, J) the shapes."""
    degrees: np.ndarray
    """(J,)"""
    sizes: np.ndarray
    """(K,) of the functions, in units of the shapes."""


def fit(points: Points, functions: Sequence[str], w2: float | None = None) -> Model:
    """Each function as the data's envelope times a polynomial in logit x and ln Q².

    With ``w2``, the points lie near that W², and the polynomial is in W² and ln Q². A Gaussian
    prior damps the high orders, as strongly as the evidence asks. The sources are those of the
    fit's covariance, scaled up by χ²/ndf where that is above 1.
    """
    basis = _basis(points, w2)
    shapes = (points.design * basis.sizes)[:, :, None] * np.asarray(basis.at(points.at))[:, None]
    shapes = shapes.reshape(len(points.value), -1)
    count, pulls = shapes.shape[1], points.value / points.error
    columns = np.hstack([shapes, points.sources]) / points.error[:, None]
    normal, right = columns.T @ columns, columns.T @ pulls
    degree = np.tile(basis.degrees, len(basis.sizes))

    def solve(width: float, decay: float) -> tuple[float, np.ndarray, np.ndarray]:
        """−2 ln(evidence), the best coefficients and shifts, and their precision."""
        prior = np.where(degree == 0, 3.0, width * decay ** (degree - 1.0))
        prior = np.append(prior, np.ones(points.sources.shape[1]))
        precision = normal + np.diag(prior**-2)
        best = np.linalg.solve(precision, right)
        cost = np.linalg.slogdet(precision)[1] + 2 * np.log(prior).sum() - right @ best
        return cost, best, precision

    _, best, precision = min((solve(*each) for each in _DAMPINGS), key=lambda result: result[0])
    covariance = np.linalg.inv(precision)
    chi2 = np.sum((pulls - columns @ best) ** 2) + np.sum(best[count:] ** 2)
    ndf = max(len(pulls) - np.sum(covariance[:count] * normal[:count]), 1)
    variances, directions = np.linalg.eigh(covariance[:count, :count] * max(chi2 / ndf, 1))
    shifts = (directions * np.sqrt(np.maximum(variances, 0))).T

    # (1 + S, K, J): the fit and then each source, as coefficients of the shapes.
    rows = np.vstack([best[:count], shifts]).reshape(count + 1, len(functions), -1)
    rows = rows * basis.sizes[:, None]
    terms = _remembering(basis.at)

    def formula(row: int, k: int) -> Formula:
        return lambda at: terms(at) @ rows[row, k]

    words = "a smooth fit to the data" + ("" if w2 is None else " at each W²")
    curves = {}
    for k, name in enumerate(functions):
        sources = (SharedSource((terms, row), formula(row, k)) for row in range(1, count + 1))
        curves[name] = Curve(words, formula(0, k), tuple(sources))
    return Model(curves, (chi2, ndf))


def _remembering(shapes: Callable[[Columns], Column]) -> Callable[[Columns], Column]:
    """Every source of every function asks for the shapes at the same points, one after another."""
    last: list[tuple[Columns, Column]] = []

    def at(points: Columns) -> Column:
        if not last or last[0][0] is not points:
            values = shapes(points)
            last[:] = [(points, np.asarray(values) if is_concrete(values) else values)]
        return last[0][1]

    return at


def _basis(points: Points, w2: float | None) -> _Basis:
    highest = points.at["x"].max()
    # On a nucleus the functions end somewhere beyond x = 1.
    end = 1.1 * highest if highest > 1 else 1.0

    def plane(at: Columns) -> tuple[Column, Column]:
        """Where the envelope is evaluated."""
        q2 = at["Q2"] if "Q2" in at else at["x"] * 0 + 1
        return (at["x"] if w2 is None else bjorken_x(w2 + 0 * q2, q2)) / end, q2

    def axes(at: Columns) -> list[Column]:
        (x, q2), log = plane(at), at["x"].__array_namespace__().log
        return [log(x / (1.001 - x)) if w2 is None else hadronic_mass2(at["x"], q2), log(q2)]

    envelope, sizes = fit_envelope(*plane(points.at), points.design, points.value, points.error)
    ranges = [(axis.min(), max(np.ptp(axis), 0.1)) for axis in map(np.asarray, axes(points.at))]
    if w2 is not None:
        width = max(ranges[0][1], _RESONANCE_WIDTH)
        ranges[0] = (w2 - width / 2, width)
    orders = [
        (first, second)
        for first in range(_DEGREE + 1)
        for second in range(_DEGREE + 1 - first if "Q2" in points.at else 1)
    ]

    def shapes(at: Columns) -> Column:
        across, along = (
            _legendre(2 * (axis - low) / width - 1)
            for axis, (low, width) in zip(axes(at), ranges, strict=True)
        )
        products = [across[first] * along[second] for first, second in orders]
        stack = at["x"].__array_namespace__().stack
        return stack(products, axis=1) * envelope(*plane(at))[:, None]

    return _Basis(shapes, np.sum(orders, axis=1), np.asarray(sizes))


def _legendre(t: Column) -> list[Column]:
    rows = [t * 0 + 1, t]
    for n in range(1, _DEGREE):
        rows.append(((2 * n + 1) * t * rows[n] - n * rows[n - 1]) / (n + 1))
    return rows
