"""``g2=WW``: g2(x) = −g1(x) + ∫ₓ¹ g1(z) dz/z at fixed Q², with g1 from the data themselves.

Wandzura and Wilczek, Phys. Lett. B72 (1977) 195. In terms of A2 = γ (g1 + g2) / F1 it is the
assumption A2 = γ ∫ₓ¹ g1(z) dz/z / F1(x). Under the integral, g1/F1 is a smooth curve in x for each
target, which does not depend on Q². `results.spin` carries that curve's uncertainty.
"""

import math
from dataclasses import dataclass

import numpy as np

from bayes_sf.curves.curve import Curve
from bayes_sf.data.columns import complete_columns
from bayes_sf.data.measurements import Measurements
from bayes_sf.errors import InputError
from bayes_sf.physics.kinematics import Columns, gamma2
from bayes_sf.processes.asymmetry import formulas
from bayes_sf.remarks import SILENCE, Remarks, note, warning
from bayes_sf.statistics import chi2_survival

_DEGREE = 6
_NODES = 32
_UNLIKELY = 1e-4
_STATED = note(
    "Assumed g2 = WW: −g1 + ∫ₓ¹ g1 dz/z, over a smooth g1/F1 that is fitted to the same points."
)


@dataclass(frozen=True, eq=False)
class Curves:
    """g1/F1 of each target as Bernstein polynomials in √x, with J coefficients in all.

    Each coefficient has the prior 0 ± 1, so where no point lies the curve is as uncertain as
    |A1| ≤ 1 allows.
    """

    targets: tuple[str, ...]
    r: Curve
    f2: Curve

    def ratio(self, at: Columns) -> np.ndarray:
        """(n, J) g1/F1 per unit of each coefficient."""
        root, order = np.sqrt(np.asarray(at["x"]))[:, None], np.arange(_DEGREE + 1)
        binomials = np.array([math.comb(_DEGREE, k) for k in order])
        shapes = binomials * root**order * (1 - root) ** (_DEGREE - order)
        if len(self.targets) < 2:
            return np.asarray(shapes)
        of_target = [np.asarray(at["target"] == name) for name in self.targets]
        return np.hstack([shapes * chosen[:, None] for chosen in of_target])

    def a2(self, at: Columns) -> np.ndarray:
        """(n, J) A2 per unit of each coefficient, by Gauss-Legendre quadrature in ln z."""
        here = {key: np.asarray(at[key]) for key in ("x", "Q2", "target") if key in at}
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        length = -np.log(here["x"])
        above = {key: np.repeat(column, _NODES) for key, column in here.items()}
        above["x"] = np.exp(-np.outer(length, (1 + nodes) / 2)).ravel()
        g1 = (self.ratio(above) * self._f1(above)[:, None]).reshape(len(length), _NODES, -1)
        integral = np.einsum("n,z,nzj->nj", length / 2, weights, g1)
        gamma = np.sqrt(gamma2(here["x"], here["Q2"]))
        return np.asarray((gamma / self._f1(here))[:, None] * integral)

    def _f1(self, at: Columns) -> np.ndarray:
        return np.asarray(formulas.f1({**at, "R": self.r.values(at), "F2": self.f2.values(at)}))


@dataclass(frozen=True, eq=False)
class TwistTwo:
    """The curves, with the coefficients (J,) that fit the points."""

    curves: Curves
    coefficients: np.ndarray
    per_point: np.ndarray
    """(N, J) what each coefficient adds to each point's mean, through A2."""
    remarks: Remarks

    @property
    def a2(self) -> Curve:
        return Curve("WW", lambda at: self.curves.a2(at) @ self.coefficients)


def weighted_fit(shapes: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(J, n) the map from values to coefficients, and (J, J) that from their prior means."""
    weighted = shapes / error[:, None] ** 2
    covariance = np.linalg.inv(shapes.T @ weighted + np.eye(shapes.shape[1]))
    return covariance @ weighted.T, covariance


def fit_twist_two(data: Measurements, r: Curve, f2: Curve) -> TwistTwo:
    at = complete_columns(data)
    if (at["x"] >= 1).any():
        raise InputError("The integral of g2=WW ends at x = 1. Give --select 'x<1'.")
    curves = Curves(tuple(np.unique(at.get("target", []))), r, f2)
    of_a1, of_a2 = map(np.asarray, formulas.virtual_photon_factors(at | {"R": r.values(at)}))
    # A1 = (1 + γ²) g1/F1 − γ A2
    mass_term = gamma2(at["x"], at["Q2"])
    per_point = (of_a2 - np.sqrt(mass_term) * of_a1)[:, None] * curves.a2(at)
    shapes = (of_a1 * (1 + mass_term))[:, None] * curves.ratio(at) + per_point

    sources = data.sources * np.where(data.multiplicative, data.value[:, None], 1)
    variance = data.error**2 + (0 if data.covariance is None else data.covariance.diagonal())
    error = np.sqrt(np.where(variance > 0, variance, (sources**2).sum(axis=1)))
    coefficients = weighted_fit(shapes, error)[0] @ data.value
    chi2 = np.sum((data.value - shapes @ coefficients) ** 2 / (variance + (sources**2).sum(axis=1)))
    return TwistTwo(curves, coefficients, per_point, _STATED + _judge(float(chi2), len(data)))


def _judge(chi2: float, points: int) -> Remarks:
    if not chi2_survival(chi2, points) < _UNLIKELY:
        return SILENCE
    return warning(
        f"g2=WW integrates a g1/F1 that is smooth in x and does not depend on Q², which does not "
        f"describe these points (χ² = {chi2:.0f} for {points}). Leave out resonances and low Q², "
        "with --select 'W2>=4' --select 'Q2>=1'."
    )
