"""The estimators: each is a differentiable function from a Problem to an Estimate.

The estimators under the names that ``--method`` takes.
"""

from collections.abc import Callable
from functools import partial

from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.forms import parametric
from bayes_sf.estimators.gaussian_prior import posterior_mean
from bayes_sf.estimators.least_squares import chi2, efficiency
from bayes_sf.estimators.optimized_weights import optimized
from bayes_sf.estimators.orthogonal_weights import orthogonal
from bayes_sf.estimators.risks import risk
from bayes_sf.estimators.weight_parameter import chi2_a
from bayes_sf.estimators.weights import from_weights

__all__ = [
    "chi2", "chi2_a", "efficiency", "from_weights", "optimized", "orthogonal", "parametric",
    "posterior_mean", "risk",
]  # fmt: skip


METHODS: dict[str, Callable[..., Estimate]] = {
    "chi2": chi2,
    "chi2-cell": partial(chi2, joint=False),
    "chi2-a": chi2_a,
    "orthogonal": orthogonal,
    "optimized": optimized,
}
