"""The estimators: each is a differentiable JAX function from a `Problem` to an `Estimate`.

Four are the methods of the paper, *On statistical methods of structure function extraction* by
Sevbitov, Shishkina and Solovtsov: `chi2`, `chi2_a`, `orthogonal` and `optimized`. `parametric` fits
a form, `posterior_mean` uses a Gaussian prior, and `from_weights` takes any weights. `efficiency`
and `risk` judge an estimator.

Throughout this folder N points lie in B cells, each cell has K unknown functions θ, and there are S
correlated sources. σ are the measured values, A their coefficients (the design), and D their
covariance. A traced array is one whose values are not known yet, as under ``jax.jit``.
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
"""The estimators under the names that ``--method`` takes."""
