"""The χ² tail probability, without the long import of scipy.stats."""

from scipy.special import chdtrc


def chi2_survival(chi2: float, ndf: int) -> float:
    """P(χ² > chi2)."""
    if chi2 <= 0:
        return 1.0
    return float(chdtrc(ndf, chi2)) if ndf > 0 else 0.0
