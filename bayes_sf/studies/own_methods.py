"""A user's method as fits and studies run it.

JAX keys compiled code on a function's identity, so it would go on serving the old code after a
change in a global, a closure or an array that the function reads. So each call is a fresh `jit`.
If nothing has changed, JAX's persistent cache has the program.
"""

import dataclasses
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import jax

from bayes_sf.core.estimate import Estimate
from bayes_sf.core.problem import Problem
from bayes_sf.errors import InputError
from bayes_sf.estimators.own import OwnMethod, as_estimate, linearize


@dataclass(frozen=True, eq=False)
class Compiled:
    """`as_estimate` of a user's method, as one program."""

    method: OwnMethod

    def __call__(self, problem: Problem, *, error_scale: str = "fit") -> Estimate:
        return jax.jit(partial(as_estimate, self.method, error_scale=error_scale))(problem)

    def tangent(self, problem: Problem) -> tuple[Estimate, str]:
        """The estimate with the Jacobian as its projector, and how its errors were found."""
        problem = dataclasses.replace(problem, finite=True)
        estimate = jax.device_get(self(problem))
        if (origin := estimate.errors_from) == "estimate":
            # Where there is no Jacobian to be had, the method's own projector stands.
            with suppress(InputError):
                jacobian = jax.device_get(jax.jit(partial(linearize, self.method))(problem))
                estimate = dataclasses.replace(estimate, projector=jacobian)
        return dataclasses.replace(estimate, errors_from="jacobian"), origin
