"""The envelope: the rough shape that all the functions have in common across x and Q².

Structure functions span orders of magnitude. Bin centring and the smooth priors therefore describe
each as this envelope times a factor of order one.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from bayes_sf.array_checks import Numbers

Values = TypeVar("Values", bound=Numbers)

# The share by which a point may miss so rough a shape, and the precisions that hold back its terms.
_ROUGHNESS, _RIDGE = 0.2, (0, 0.1, 0.1, 0.02, 4, 4, 4)
# Of a function's proportion, in units of its size: the prior width, and the longest step.
_PROPORTION, _LONGEST_STEP, _STEPS = 0.5, 0.3, 4
# Where the functions cancel in a point, this share of its largest term counts as its size.
_LEAST_SUM = 0.2


class Envelope(NamedTuple):
    """The exponential of a low-order polynomial in ln x, ln(1 − x) and ln Q²."""

    middle: Numbers
    coefficients: Numbers

    def __call__(self, x: Values, q2: Values) -> Values:
        return x.__array_namespace__().exp(self.terms(x, q2) @ self.coefficients)

    def terms(self, x: Values, q2: Values) -> Values:
        """Evaluate the (M, 7) terms of the polynomial, of which the first is 1."""
        return _terms(x, q2, self.middle)


def _terms(x: Values, q2: Values, middle: Numbers) -> Values:
    xp = x.__array_namespace__()
    u, v = xp.log(x) - middle[0], xp.log(q2) - middle[1]
    edge = xp.log(1.001 - x)
    return xp.stack([xp.ones_like(u), u, v, edge, u * v / 3, u * u / 9, v * v / 9], axis=-1)


def _leading(magnitudes: Numbers) -> Numbers:
    """Mark (K,) with 1 the functions that have the largest coefficient in most of their points.

    There are several if each target or charge has functions of its own.
    """
    xp, involved = magnitudes.__array_namespace__(), magnitudes > 0
    largest = involved & (magnitudes == magnitudes.max(axis=1, keepdims=True))
    share = largest.sum(axis=0) / xp.maximum(involved.sum(axis=0), 1)
    return xp.where(share > share.max() / 2, 1.0, 0.0)


def fit_envelope(
    x: Values, q2: Values, design: Numbers, value: Numbers, error: Numbers
) -> tuple[Envelope, Values]:
    """The shape E that the functions have in common, and (K,) the size of each in units of it.

    Gauss-Newton steps fit ``|value| = E(x, Q²) |design · c|`` in the logarithm, with a constant
    proportion c for each function. So the way in which the values depend on y is put down to the
    design (N, K), and not to the shape. Where the data leave c open, as one beam energy does for
    FL, a weak prior puts everything into the function with the largest coefficients.

    A function's size is what it would need to explain the measured values alone. The arrays are
    all NumPy's or all JAX's.
    """
    xp = x.__array_namespace__()
    typical = xp.abs(design).max(axis=0)
    typical = xp.where(typical > 0, typical, 1.0)
    usual, design = _leading(xp.abs(design)), design / typical
    largest, size = xp.abs(design).max(axis=1), xp.hypot(value, error)
    least = _LEAST_SUM * xp.where(largest > 0, largest, 1.0)
    weight = (largest > 0) / xp.hypot(_ROUGHNESS, error / size)
    middle = xp.stack([xp.log(x).mean(), xp.log(q2).mean()])
    terms, count = _terms(x, q2, middle), len(_RIDGE)
    ridge = np.diag([*_RIDGE, *[_PROPORTION**-2] * len(usual)])

    def linearized(proportions: Numbers) -> tuple[Numbers, Numbers]:
        """(N,) ln E as each point has it, and (N, K) the slopes of ln |design · c|."""
        total = design @ proportions
        reach = xp.maximum(xp.abs(total), least)
        return xp.log(size / reach), design * (total / reach**2)[:, None]

    def solve(rows: Numbers, target: Numbers, ridge: Numbers) -> Numbers:
        rows = rows * weight[:, None]
        return xp.linalg.solve(rows.T @ rows + ridge, rows.T @ (target * weight))

    change = xp.zeros_like(usual)
    for _ in range(_STEPS):
        logs, slopes = linearized(usual + change)
        best = solve(xp.concat([terms, slopes], axis=1), logs + slopes @ change, ridge)
        change = change + xp.clip(best[count:] - change, -_LONGEST_STEP, _LONGEST_STEP)
    logs, _ = linearized((usual + change) / xp.maximum(xp.abs(usual + change).max(), _LEAST_SUM))
    return Envelope(middle, solve(terms, logs, ridge[:count, :count])), 1 / typical
