"""68.27 % intervals of ratios, for which ``value ± error`` can be badly wrong."""

import numpy as np

QUANTILES = (0.15865525393145707, 0.8413447460685429)
"""Of a posterior: those of ±1σ."""


def fieller(
    a: np.ndarray, b: np.ndarray, v_aa: np.ndarray, v_ab: np.ndarray, v_bb: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ends of ``{r : (a − r b)² ≤ V_aa − 2 r V_ab + r² V_bb}``, exact for Gaussian a and b.

    Where b is within 1σ of zero the set is unbounded. It is then the whole line, from −inf to
    inf, or two half-lines, which come as ``low > high``: r ≥ low or r ≤ high.
    """
    curvature, slope, constant = b**2 - v_bb, a * b - v_ab, a**2 - v_aa
    # slope² − curvature × constant, without the terms a² b² that would cancel.
    discriminant = a**2 * v_bb - 2 * a * b * v_ab + b**2 * v_aa - (v_aa * v_bb - v_ab**2)
    with np.errstate(all="ignore"):
        far = slope + np.copysign(np.sqrt(np.maximum(discriminant, 0)), slope)
        first, second = far / curvature, np.where(far == 0, 0.0, constant / far)
    lesser, greater = np.minimum(first, second), np.maximum(first, second)
    outside, everything = curvature < 0, (curvature < 0) & (discriminant <= 0)
    low, high = np.where(outside, greater, lesser), np.where(outside, lesser, greater)
    return np.where(everything, -np.inf, low), np.where(everything, np.inf, high)


def is_bounded(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.isfinite(low) & np.isfinite(high) & (low <= high)
