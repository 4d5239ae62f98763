"""The χ² tail probability. Importing SciPy for it would slow every fit by a fifth."""

import math

import numpy as np


def chi2_survival(chi2: float, ndf: int) -> float:
    """P(χ² > chi2), from the finite sum that holds for whole degrees of freedom."""
    if chi2 <= 0:
        return 1.0
    half, odd = chi2 / 2, ndf % 2
    orders = np.arange(ndf // 2) + odd / 2
    log_factorials = np.array([math.lgamma(order + 1) for order in orders])
    terms = np.exp(orders * math.log(half) - half - log_factorials)
    return min(float(terms.sum()) + odd * math.erfc(math.sqrt(half)), 1.0)
