"""Multiplicative sources without D'Agostini's bias.

A source scaled to the measured values gives low points small errors, which pulls a fit down.
Scaled to the fitted mean it does not; that mean is the fixed point of the fit.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.core import implicit
from bayes_sf.core.arrays import Arrays
from bayes_sf.core.estimate import Estimate
from bayes_sf.errors import choose

P = TypeVar("P", bound=Arrays)
Solver = Callable[[P], Estimate]
"""An estimator for problems whose sources are all additive."""


def needs_fitted_mean(problem: Arrays, error_scale: str) -> bool:
    to_fit = choose(error_scale, ("fit", "data"), "error scale") == "fit"
    return to_fit and problem.relative_sources.shape[1] > 0


def fitted_mean(guide: Solver[P], problem: P) -> tuple[Array, Array]:
    """(N,) the mean that ``guide`` fits with the sources scaled to it, and whether it settled.

    The points of a cell that cannot be solved keep their measured values.
    """
    # The floor keeps the tolerance above rounding for very precise points.
    unit = lax.stop_gradient(problem.unit_error() + 1e-4 * jnp.abs(problem.value))
    scaled, converged = implicit.fixed_point(
        partial(_change, guide), problem.value / unit, (problem, unit)
    )
    return scaled * unit, converged


def _change(guide: Solver[P], scaled: Array, given: tuple[P, Array]) -> Array:
    problem, unit = given
    estimate = guide(problem.scaled_to(scaled * unit))
    mean = jnp.where(estimate.solved[problem.cell], estimate.mean, problem.value)
    return mean / unit - scaled
