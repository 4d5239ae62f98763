"""The default reference of bin centring: a smooth fit of the functions to the same data.

Bin centring moves each point to the centre of its cell by the ratio of a reference function at the
two places. Only that ratio and its uncertainty are needed. So the fit is linear and flexible, and
gives a large error to any slope that the data do not measure.

The envelope is the rough shape in x and Q² that all K functions share (`physics.envelope`). The J
shapes are the basis functions of the fit, and R is the number of places at which they are
evaluated.
"""

import itertools

import numpy as np
from scipy.special import factorial

from bayes_sf.data.measurements import Arrays, Measurements
from bayes_sf.physics.curves.curve import Formula
from bayes_sf.physics.envelope import fit_envelope
from bayes_sf.physics.kinematics import Column, Columns, bjorken_x, hadronic_mass2
from bayes_sf.physics.process import PointModel
from bayes_sf.physics.terms import own_variance

_DEGREE = 5
"""The total degree of the polynomial in the two variables."""
# The prior width of a first-order term, and the factor by which each further order is damped.
_DAMPINGS = tuple(itertools.product((0.03, 0.1, 0.3, 1.0), (0.2, 0.35, 0.6)))
# In GeV²: about the width of a resonance, within which the functions can change by their own size.
_RESONANCE_WIDTH = 0.3
# A function may leave the envelope by this fraction over these distances in logit x and ln Q².
_CHANGE, _X_LENGTH, _Q2_LENGTH = 0.5, 1.0, 2.0
# In GeV: the bumps in W, from the quasi-elastic peak of a nucleus to the end of the resonances.
_PEAK_WIDTH = 0.04
_PEAK_DEGREE = 2
"""The degree of the polynomial in ln Q² that gives a bump its height."""
_PEAKS = np.arange(0.8, 2.01, _PEAK_WIDTH)


def point_errors(data: Measurements) -> np.ndarray:
    """Return the (N,) uncorrelated errors, plus 0.1 % of the correlated ones in quadrature.

    The addition gives a finite weight to a point that has only correlated errors.
    """
    sources = data.sources * np.where(data.multiplicative, data.value[:, None], 1)
    return np.sqrt(own_variance(data) + 1e-6 * (sources**2).sum(axis=1))


def fit_reference(
    model: PointModel, points: np.ndarray, at: Arrays, error: np.ndarray, w2: float | None
) -> tuple[Formula, np.ndarray, tuple[float, float]]:
    """Fit each function as the data's envelope times a polynomial in logit x and ln Q².

    Among the resonances, narrow bumps in W join the polynomial. The coefficients have Gaussian
    priors of several degrees of roughness, which are averaged by their evidence (Bayesian model
    averaging). The data's correlated sources are fitted too. The posterior's covariance is scaled
    up by χ²/ndf where that is above 1.

    Args:
        model: All the data, with their design.
        points: (n,) the points to fit.
        at: (n,) their x and, if the cells have it, Q2.
        error: (n,) their `point_errors`.
        w2: If the points lie near one W², that W². The polynomial is then in W² and ln Q².

    Returns:
        A function from kinematics to the J shapes (R, J); their coefficients (1 + S, J, K) in the
        fit and in each of its S independent 1σ shifts; and χ² with its degrees of freedom.
    """
    data, design, offset = model.data, model.design[points], model.offset[points]
    value, functions = data.value[points] - offset, len(model.functions)
    basis, widths, sizes = _basis(model, at, design, value, error, w2)
    shapes = ((design * sizes)[:, :, None] * np.asarray(basis(at))[:, None]).reshape(len(value), -1)
    count, pulls = shapes.shape[1], value / error
    priors, own = np.tile(widths, functions), shapes / error[:, None]
    # Scaled to the values, a normalization would pull the fit down (D'Agostini's bias).
    first, _ = _averaged_posterior(own.T @ own, own.T @ pulls, priors.max(axis=0, keepdims=True))
    mean = offset + shapes @ first
    sources = data.sources[points] * np.where(data.multiplicative, mean[:, None], 1)
    columns = np.hstack([own, sources / error[:, None]])
    normal, right = columns.T @ columns, columns.T @ pulls
    priors = np.pad(priors, ((0, 0), (0, sources.shape[1])), constant_values=1)
    best, covariance = _averaged_posterior(normal, right, priors)
    chi2 = np.sum((pulls - columns @ best) ** 2) + np.sum(best[count:] ** 2)
    ndf = max(len(pulls) - np.sum(covariance[:count] * normal[:count]), 1)
    variances, directions = np.linalg.eigh(covariance[:count, :count] * max(chi2 / ndf, 1))
    shifts = (directions * np.sqrt(np.maximum(variances, 0))).T

    # The reference was fitted to these data, so it must not constrain their normalization. One more
    # shift therefore scales it as a whole, by five times their normalization error.
    normalization = np.median(np.linalg.norm(data.sources[points] * data.multiplicative, axis=1))
    rows = np.vstack([best[:count], shifts, 5 * normalization * best[:count]])
    return basis, rows.reshape(len(rows), functions, -1).swapaxes(1, 2) * sizes, (chi2, ndf)


def _averaged_posterior(
    normal: np.ndarray, right: np.ndarray, priors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Average the Gaussian posterior of a linear model over H priors, by evidence.

    ``normal`` (P, P) and ``right`` (P,) are the two sides of the normal equations without a prior.
    ``priors`` (H, P) are the widths of independent Gaussians around 0. With the precision Λ =
    normal + diag(prior⁻²) and the mean m = Λ⁻¹ right, a prior's evidence is

        ln Z = (m · right − ln det Λ) / 2 − Σ ln prior + constant.

    Return the mean (P,) and the covariance (P, P) of the mixture.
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


def _basis(
    model: PointModel,
    measured: Arrays,
    design: np.ndarray,
    value: np.ndarray,
    error: np.ndarray,
    w2: float | None,
) -> tuple[Formula, np.ndarray, np.ndarray]:
    """Choose the J shapes for points at the kinematics ``measured``.

    Return the function that evaluates them (R, J), the prior widths (H, J) of their coefficients
    for H degrees of roughness, and the sizes (K,) of the functions in units of the shapes.
    """
    highest = measured["x"].max()
    # On a nucleus the functions end somewhere beyond x = 1.
    end = 1.1 * highest if highest > 1 else 1.0

    def plane(at: Columns) -> tuple[Column, Column]:
        """Return x over its upper end, and Q²."""
        q2 = at["Q2"] if "Q2" in at else at["x"] * 0 + 1
        return (at["x"] if w2 is None else bjorken_x(w2 + 0 * q2, q2)) / end, q2

    def axes(at: Columns) -> list[Column]:
        (x, q2), log = plane(at), at["x"].__array_namespace__().log
        return [log(x / (1.001 - x)) if w2 is None else hadronic_mass2(at["x"], q2), log(q2)]

    def of_envelope(at: Columns) -> tuple[Column, Column]:
        """Return the envelope's x and Q². For asymmetries and ratios its Q² is held at 1.

        They depend little on Q², so that dependence is left to the polynomial.
        """
        x, q2 = plane(at)
        return x, (1 + 0 * q2 if scales else q2)

    scales = model.process.nearly_scales
    envelope, sizes = fit_envelope(*of_envelope(measured), design, value, error)
    # Each size is what the function would need to explain the data alone. That overstates a small
    # function such as FL, which is therefore limited to half of the leading one.
    size = dict(zip(model.functions, np.array(sizes), strict=True))
    for minor in model.process.minor:
        if minor.extractable and {minor.name, minor.leading} <= size.keys():
            size[minor.name] = min(size[minor.name], size[minor.leading] / 2)
    ranges = [(axis.min(), max(np.ptp(axis), 0.1)) for axis in map(np.asarray, axes(measured))]
    if w2 is not None:
        width = max(ranges[0][1], _RESONANCE_WIDTH)
        ranges[0] = (w2 - width / 2, width)
    in_q2 = _DEGREE + 1 if "Q2" in measured else 1
    orders = [order for order in np.ndindex(_DEGREE + 1, in_q2) if sum(order) <= _DEGREE]

    peaks = _PEAKS[:0]
    if w2 is None and {"x", "Q2"} <= {*model.process.cell_keys} & {*measured}:
        distances = np.abs(np.unique(np.asarray(_mass(measured)).round(2))[:, None] - _PEAKS)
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
    return shapes, _priors(np.array(orders), spans, peaks), np.array([*size.values()])


def _mass(at: Columns) -> Column:
    """Return W in GeV. Far above x = 1 its square is negative, and no resonance is near."""
    return at["x"].__array_namespace__().maximum(hadronic_mass2(at["x"], at["Q2"]), 0.01) ** 0.5


def _priors(orders: np.ndarray, spans: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Return the prior widths (H, J) of the polynomial's terms, of ``orders`` (T, 2), and bumps.

    The evidence cannot see a slope that a function can imitate, as FL imitates F2's slope in Q² at
    one beam energy. So no term is narrower than in the Taylor series of a function that changes
    by `_CHANGE` over one length. ``spans`` (2,) are half of the points' ranges, in such lengths.
    """
    degree = orders.sum(axis=1)
    least = np.minimum(_CHANGE * (spans**orders / factorial(orders)).prod(axis=1), _CHANGE)
    damped = [np.maximum(width * decay ** (degree - 1.0), least) for width, decay in _DAMPINGS]
    # The Δ(1232) changes the functions by about half of their average, and little is left of the
    # resonances at W = 2 GeV.
    heights = 0.4 * np.exp(-((np.maximum(peaks - 1.1, 0) / 0.55) ** 2))
    in_q2 = np.arange(_PEAK_DEGREE + 1)
    heights = np.outer(np.minimum(spans[1] ** in_q2 / factorial(in_q2), 1), heights).ravel()
    rows = itertools.product(np.where(degree == 0, 3.0, damped), (0.1, 1.0))
    return np.unique([np.append(terms, share * heights) for terms, share in rows], axis=0)


def _legendre(t: Column) -> list[Column]:
    """Evaluate the Legendre polynomials up to `_DEGREE`, on NumPy or JAX arrays."""
    rows = [t * 0 + 1, t]
    for n in range(1, _DEGREE):
        rows.append(((2 * n + 1) * t * rows[n] - n * rows[n - 1]) / (n + 1))
    return rows
