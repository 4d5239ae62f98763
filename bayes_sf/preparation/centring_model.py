"""The model that bin centring follows: the user's curves, or a smooth fit to the same data."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import factorial

from bayes_sf.array_checks import is_concrete
from bayes_sf.data.measurements import Arrays, Measurements
from bayes_sf.physics.curves.curve import Curve, Curves, Formula, SharedSource
from bayes_sf.physics.envelope import fit_envelope
from bayes_sf.physics.kinematics import Column, Columns, bjorken_x, hadronic_mass2
from bayes_sf.physics.process import Unknowns

_DEGREE = 5
# The prior width of a first-order term, and the factor by which each further order is damped.
_DAMPINGS = tuple(itertools.product((0.03, 0.1, 0.3, 1.0), (0.2, 0.35, 0.6)))
# In GeV²: about the width of a resonance, within which the functions can change by their own size.
_RESONANCE_WIDTH = 0.3
# A function may leave the envelope by this fraction over these distances in logit x and ln Q².
_CHANGE, _X_LENGTH, _Q2_LENGTH = 0.5, 1.0, 2.0
# In GeV: the bumps in W, from the quasi-elastic peak of a nucleus to the end of the resonances.
_PEAK_WIDTH = 0.04
_PEAK_DEGREE = 2
"""Of the polynomial in ln Q² that gives a bump its height."""
_PEAKS = np.arange(0.8, 2.01, _PEAK_WIDTH)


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
    """(N, S) their shifts of a mean that is the known offset alone."""
    fractions: np.ndarray
    """(N, S) their further shifts, as fractions of the rest of the mean."""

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
    of_offset = data.sources * np.where(data.multiplicative, offset[:, None], 1)
    fractions = data.sources * data.multiplicative
    return Points(at, design, data.value - offset, error, of_offset, fractions)


class _Basis(NamedTuple):
    at: Callable[[Columns], Column]
    """(R, J) the shapes."""
    priors: np.ndarray
    """(H, J) the prior widths of their coefficients, for each of H degrees of roughness."""
    sizes: np.ndarray
    """(K,) of the functions, in units of the shapes."""


def fit(points: Points, unknowns: Unknowns, w2: float | None = None) -> Model:
    """Each function as the data's envelope times a polynomial in logit x and ln Q².

    Among the resonances, narrow bumps in W join the polynomial. With ``w2``, the points lie near
    that W², and the polynomial is in W² and ln Q². The coefficients have Gaussian priors of several
    degrees of roughness, which are averaged by their evidence (Bayesian model averaging). The
    sources are those of the posterior's covariance, scaled up by χ²/ndf where that is above 1.
    """
    functions, basis = unknowns.functions, _basis(points, unknowns, w2)
    shapes = (points.design * basis.sizes)[:, :, None] * np.asarray(basis.at(points.at))[:, None]
    shapes = shapes.reshape(len(points.value), -1)
    count, pulls = shapes.shape[1], points.value / points.error
    priors, own = np.tile(basis.priors, len(functions)), shapes / points.error[:, None]
    # Scaled to the values, a normalization would pull the fit down (D'Agostini's bias).
    first, _ = _averaged_posterior(own.T @ own, own.T @ pulls, priors.max(axis=0, keepdims=True))
    sources = points.sources + points.fractions * (shapes @ first)[:, None]
    columns = np.hstack([own, sources / points.error[:, None]])
    normal, right = columns.T @ columns, columns.T @ pulls
    priors = np.pad(priors, ((0, 0), (0, points.sources.shape[1])), constant_values=1)
    best, covariance = _averaged_posterior(normal, right, priors)
    chi2 = np.sum((pulls - columns @ best) ** 2) + np.sum(best[count:] ** 2)
    ndf = max(len(pulls) - np.sum(covariance[:count] * normal[:count]), 1)
    variances, directions = np.linalg.eigh(covariance[:count, :count] * max(chi2 / ndf, 1))
    shifts = (directions * np.sqrt(np.maximum(variances, 0))).T

    # The reference has the data's own normalization. With its scale held, it would measure that.
    normalization = np.median(np.linalg.norm(points.fractions, axis=1))
    shifts = np.vstack([shifts, 5 * normalization * best[:count]])

    # (1 + S, K, J): the fit and then each source, as coefficients of the shapes.
    rows = np.vstack([best[:count], shifts]).reshape(len(shifts) + 1, len(functions), -1)
    rows = rows * basis.sizes[:, None]
    terms = _remembering(basis.at)

    def formula(row: int, k: int) -> Formula:
        return lambda at: terms(at) @ rows[row, k]

    words = "a smooth fit to the data" + ("" if w2 is None else " at each W²")
    curves = {}
    for k, name in enumerate(functions):
        sources = (SharedSource((terms, row), formula(row, k)) for row in range(1, len(rows)))
        curves[name] = Curve(words, formula(0, k), tuple(sources))
    return Model(curves, (chi2, ndf))


def _averaged_posterior(
    normal: np.ndarray, right: np.ndarray, priors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean (P,) and the covariance (P, P) of a linear model, over H priors (H, P) around 0.

    ``normal`` and ``right`` are the two sides of its normal equations, without a prior.
    """
    precisions = [normal + np.diag(prior**-2.0) for prior in priors]
    means = np.array([np.linalg.solve(each, right) for each in precisions])
    volumes = [np.linalg.slogdet(each)[1] for each in precisions] + 2 * np.log(priors).sum(axis=1)
    log_evidence = (means @ right - volumes) / 2
    weights = np.exp(log_evidence - log_evidence.max())
    weights /= weights.sum()
    mean = weights @ means
    covariance = (means - mean).T * weights @ (means - mean)
    for h in np.flatnonzero(weights > 1e-6):
        covariance += weights[h] * np.linalg.inv(precisions[h])
    return mean, covariance


def _remembering(shapes: Callable[[Columns], Column]) -> Callable[[Columns], Column]:
    """Every source of every function asks for the shapes at the same points, one after another."""
    last: list[tuple[Columns, Column]] = []

    def at(points: Columns) -> Column:
        if not last or last[0][0] is not points:
            values = shapes(points)
            last[:] = [(points, np.asarray(values) if is_concrete(values) else values)]
        return last[0][1]

    return at


def _basis(points: Points, unknowns: Unknowns, w2: float | None) -> _Basis:
    highest = points.at["x"].max()
    # On a nucleus the functions end somewhere beyond x = 1.
    end = 1.1 * highest if highest > 1 else 1.0

    def plane(at: Columns) -> tuple[Column, Column]:
        """x over its upper end, and Q²."""
        q2 = at["Q2"] if "Q2" in at else at["x"] * 0 + 1
        return (at["x"] if w2 is None else bjorken_x(w2 + 0 * q2, q2)) / end, q2

    def axes(at: Columns) -> list[Column]:
        (x, q2), log = plane(at), at["x"].__array_namespace__().log
        return [log(x / (1.001 - x)) if w2 is None else hadronic_mass2(at["x"], q2), log(q2)]

    def of_envelope(at: Columns) -> tuple[Column, Column]:
        """Asymmetries and ratios nearly scale, so a slope in Q² is left to the polynomial."""
        x, q2 = plane(at)
        return x, (1 + 0 * q2 if scales else q2)

    scales = unknowns.process.nearly_scales
    envelope, sizes = fit_envelope(
        *of_envelope(points.at), points.design, points.value, points.error
    )
    ranges = [(axis.min(), max(np.ptp(axis), 0.1)) for axis in map(np.asarray, axes(points.at))]
    if w2 is not None:
        width = max(ranges[0][1], _RESONANCE_WIDTH)
        ranges[0] = (w2 - width / 2, width)
    orders = [
        (first, second)
        for first in range(_DEGREE + 1)
        for second in range(_DEGREE + 1 - first if "Q2" in points.at else 1)
    ]

    has_resonances = w2 is None and {"x", "Q2"} <= {*unknowns.process.cell_keys} & {*points.at}
    peaks = _PEAKS[:0]
    if has_resonances:
        distances = np.abs(np.unique(np.asarray(_mass(points.at)).round(2))[:, None] - _PEAKS)
        peaks = _PEAKS[distances.min(axis=0) < 3 * _PEAK_WIDTH]

    def shapes(at: Columns) -> Column:
        xp, place = at["x"].__array_namespace__(), axes(at)
        across, along = (
            _legendre(2 * (axis - low) / width - 1)
            for axis, (low, width) in zip(place, ranges, strict=True)
        )
        products = [across[first] * along[second] for first, second in orders]
        bumps = [xp.exp(-(((_mass(at) - peak) / _PEAK_WIDTH) ** 2) / 2) for peak in peaks]
        products += [bump * along[order] for order in range(_PEAK_DEGREE + 1) for bump in bumps]
        return xp.stack(products, axis=1) * envelope(*of_envelope(at))[:, None]

    lengths = (_X_LENGTH if w2 is None else _RESONANCE_WIDTH, _Q2_LENGTH * (1 + 3 * scales))
    spans = np.array([width / 2 for _, width in ranges]) / lengths
    priors = _priors(np.array(orders), spans, peaks)
    return _Basis(shapes, priors, _sizes(np.array(sizes), unknowns))


def _mass(at: Columns) -> Column:
    """W in GeV. Far above x = 1 its square is negative, and no resonance is near."""
    return at["x"].__array_namespace__().maximum(hadronic_mass2(at["x"], at["Q2"]), 0.01) ** 0.5


def _priors(orders: np.ndarray, spans: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """(H, J) the prior widths of the polynomial's terms of these ``orders`` (T, 2), and the bumps'.

    The evidence cannot see a slope that a function can imitate, as FL imitates F2's slope in Q² at
    one beam energy. So no term is narrower than in the Taylor series of a function that changes
    by `_CHANGE` over one length. ``spans`` (2,) are half of the points' ranges, in such lengths.
    """
    degree = orders.sum(axis=1)
    least = np.minimum(_CHANGE * (spans**orders / factorial(orders)).prod(axis=1), _CHANGE)
    damped = [np.maximum(width * decay ** (degree - 1.0), least) for width, decay in _DAMPINGS]
    # The Δ swings by about half of the average, and little is left of the resonances at W = 2 GeV.
    heights = 0.4 * np.exp(-((np.maximum(peaks - 1.1, 0) / 0.55) ** 2))
    in_q2 = np.arange(_PEAK_DEGREE + 1)
    heights = np.outer(np.minimum(spans[1] ** in_q2 / factorial(in_q2), 1), heights).ravel()
    rows = itertools.product(np.where(degree == 0, 3.0, damped), (0.1, 1.0))
    return np.unique([np.append(terms, share * heights) for terms, share in rows], axis=0)


def _sizes(alone: np.ndarray, unknowns: Unknowns) -> np.ndarray:
    """(K,) what each function would need to explain the data ``alone``, but FL is below F2."""
    sizes = dict(zip(unknowns.functions, alone, strict=True))
    for minor in unknowns.process.minor:
        if minor.extractable and {minor.name, minor.leading} <= sizes.keys():
            sizes[minor.name] = min(sizes[minor.name], sizes[minor.leading] / 2)
    return np.array([*sizes.values()])


def _legendre(t: Column) -> list[Column]:
    rows = [t * 0 + 1, t]
    for n in range(1, _DEGREE):
        rows.append(((2 * n + 1) * t * rows[n] - n * rows[n - 1]) / (n + 1))
    return rows
