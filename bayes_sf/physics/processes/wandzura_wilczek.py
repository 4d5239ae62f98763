"""``g2=WW``: g2(x) = −g1(x) + ∫ₓ¹ g1(z) dz/z at fixed Q², with g1 from the data themselves.

Wandzura and Wilczek, Phys. Lett. B72 (1977) 195. In terms of A2 = γ (g1 + g2) / F1 it is the
assumption A2 = γ ∫ₓ¹ g1(z) dz/z / F1(x). Under the integral, g1/F1 is a smooth curve in x for each
target, which does not depend on Q². The fit takes that curve as known. `coupling`
then lets it follow every change of the cells, so that its uncertainty, and its correlation with g1,
reach all quantities.
"""

import math
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from bayes_sf.data.measurements import Measurements, complete_columns
from bayes_sf.messages import SILENCE, InputError, warning
from bayes_sf.physics.curves.curve import Curve
from bayes_sf.physics.kinematics import Columns, gamma2
from bayes_sf.physics.process import SolvedCells
from bayes_sf.physics.processes import spin_formulas
from bayes_sf.physics.terms import own_variance
from bayes_sf.uncertain import ASSUMED, Function, Values, chi2_survival

_DEGREE = 6
"""The degree of the polynomial in √x that describes g1/F1."""
_NODES = 32
"""The number of Gauss-Legendre nodes in the integral."""
_UNLIKELY = 1e-4
"""A fit of that polynomial with a smaller p-value draws a warning."""
_WORDS = "that of g2 = WW: −g1 + ∫ₓ¹ g1 dz/z, over a smooth g1/F1 that is fitted to the same points"
_LARGEST = 10_000_000
"""The most cells times points, as the coupling makes their covariance dense."""


@dataclass(frozen=True, eq=False)
class Polynomials:
    """g1/F1 of each target as Bernstein polynomials in √x, with J coefficients in all.

    Each coefficient has the prior 0 ± 1, so where no point lies the curve is as uncertain as
    |A1| ≤ 1 allows.
    """

    targets: tuple[str, ...]
    r: Curve
    f2: Curve

    def ratio(self, at: Columns) -> np.ndarray:
        """Evaluate (n, J) g1/F1 per unit of each coefficient."""
        root, order = np.sqrt(np.asarray(at["x"]))[:, None], np.arange(_DEGREE + 1)
        binomials = np.array([math.comb(_DEGREE, k) for k in order])
        shapes = binomials * root**order * (1 - root) ** (_DEGREE - order)
        if len(self.targets) < 2:
            return np.asarray(shapes)
        of_target = [np.asarray(at["target"] == name) for name in self.targets]
        return np.hstack([shapes * chosen[:, None] for chosen in of_target])

    def a2(self, at: Columns) -> np.ndarray:
        """Compute (n, J) A2 per unit of each coefficient, by Gauss-Legendre quadrature in ln z."""
        here = {key: np.asarray(at[key]) for key in ("x", "Q2", "target") if key in at}
        nodes, weights = np.polynomial.legendre.leggauss(_NODES)
        length = -np.log(here["x"])
        above = {key: np.repeat(column, _NODES) for key, column in here.items()}
        above["x"] = np.exp(-np.outer(length, (1 + nodes) / 2)).ravel()
        f1_above, f1_here = (
            np.asarray(spin_formulas.f1({**p, "R": self.r.values(p), "F2": self.f2.values(p)}))
            for p in (above, here)
        )
        g1 = (self.ratio(above) * f1_above[:, None]).reshape(len(length), _NODES, -1)
        integral = np.einsum("n,z,nzj->nj", length / 2, weights, g1)
        gamma = np.sqrt(gamma2(here["x"], here["Q2"]))
        return np.asarray((gamma / f1_here)[:, None] * integral)


@dataclass(frozen=True, eq=False, kw_only=True)
class TwistTwo(Curve):
    """A2 with the coefficients (J,) that fit the points. Each coefficient is one of its sources."""

    polynomials: Polynomials
    coefficients: np.ndarray
    points: int

    def shifts(self, at: Columns) -> np.ndarray:
        return self.polynomials.a2(at)

    def coupling(self, cells: SolvedCells) -> Function:
        """Return the map that makes the curve under the integral agree with the fitted cells.

        The polynomials are fitted to the cells' g1/F1. The integral is part of each point's mean,
        so those in turn depend a little on the polynomials. Both steps are linear, and are solved
        together.
        """
        if len(cells.error) * self.points > _LARGEST:
            raise InputError(
                f"g2=WW takes at most {_LARGEST:,} cells × points. Group the points with --bins."
            )
        places = cells.places["A2"]
        response = {name: each[:, places] for name, each in cells.response.items()}
        shapes = np.nan_to_num(self.polynomials.ratio(cells.at))
        of_cells, of_prior = weighted_fit(shapes, cells.error)
        loop = np.linalg.inv(np.eye(len(places)) - of_cells @ response["g1_F1"])
        change = loop @ of_cells, loop @ of_prior, -loop @ self.coefficients
        return Partial(_self_consistent, change, places, np.isfinite(cells.error), response)


def _self_consistent(
    change: tuple[Array, ...], places: Array, solved: Array, response: Values, values: Values
) -> Values:
    """Move each column of a result to the coefficients that its own g1/F1 implies.

    ``change`` holds the (J, B) map from the cells' g1/F1 to the J coefficients, the (J, J) map from
    their prior, for what the cells leave open, and a constant. The columns arrive shifted by a
    standard normal number for each coefficient, which is taken out again and serves as the prior's
    draw.
    """
    (of_cells, of_prior, constant), normal = change, values[ASSUMED][places]
    ratio = jnp.where(solved, values["g1_F1"], 0.0) - response["g1_F1"] @ normal
    step = of_cells @ ratio + of_prior @ normal + constant - normal
    return {name: values[name] + each @ step for name, each in response.items()}


def weighted_fit(shapes: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve least squares for ``shapes`` (n, J), with the prior 0 ± 1 on each coefficient.

    Return the (J, n) map from values to coefficients, and their covariance (J, J), which is also
    the map from their prior means.
    """
    weighted = shapes / error[:, None] ** 2
    covariance = np.linalg.inv(shapes.T @ weighted + np.eye(shapes.shape[1]))
    return covariance @ weighted.T, covariance


def fit_twist_two(data: Measurements, r: Curve, f2: Curve) -> TwistTwo:
    """Fit a smooth g1/F1 to the asymmetries under g2 = WW, and return the A2 it implies."""
    at = complete_columns(data)
    if (at["x"] >= 1).any():
        raise InputError("The integral of g2=WW ends at x = 1. Give --select 'x<1'.")
    polynomials = Polynomials(tuple(np.unique(at.get("target", []))), r, f2)
    known = {"R": r.values(at), "F2": f2.values(at)}
    of_a1, of_a2 = map(np.asarray, spin_formulas.virtual_photon_factors(at | known))
    # A1 = (1 + γ²) g1/F1 − γ A2
    mass_term = gamma2(at["x"], at["Q2"])
    per_point = (of_a2 - np.sqrt(mass_term) * of_a1)[:, None] * polynomials.a2(at)
    shapes = (of_a1 * (1 + mass_term))[:, None] * polynomials.ratio(at) + per_point

    sources = data.sources * np.where(data.multiplicative, data.value[:, None], 1)
    variance = own_variance(data)
    error = np.sqrt(np.where(variance > 0, variance, (sources**2).sum(axis=1)))
    coefficients = weighted_fit(shapes, error)[0] @ data.value
    chi2 = np.sum((data.value - shapes @ coefficients) ** 2 / (variance + (sources**2).sum(axis=1)))
    poor = warning(
        f"g2=WW integrates a g1/F1 that is smooth in x and does not depend on Q², which does not "
        f"describe these points (χ² = {chi2:.0f} for {len(data)}). Leave out resonances and low "
        "Q², with --select 'W2>=4' --select 'Q2>=1'."
    )
    return TwistTwo(
        _WORDS,
        lambda at: polynomials.a2(at) @ coefficients,
        tuple(partial(lambda j, at: polynomials.a2(at)[:, j], j) for j in range(len(coefficients))),
        fitted=False,
        valid=f2.valid,
        remarks=lambda at: poor if chi2_survival(float(chi2), len(data)) < _UNLIKELY else SILENCE,
        polynomials=polynomials,
        coefficients=coefficients,
        points=len(data),
    )
