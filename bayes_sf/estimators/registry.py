"""The estimators under the names that ``--method`` takes."""

from collections.abc import Callable
from functools import partial

from bayes_sf.estimators import chi2, chi2_a, optimized, orthogonal
from bayes_sf.estimators.estimate import Estimate

METHODS: dict[str, Callable[..., Estimate]] = {
    "chi2": chi2,
    "chi2-cell": partial(chi2, joint=False),
    "chi2-a": chi2_a,
    "orthogonal": orthogonal,
    "optimized": optimized,
}
