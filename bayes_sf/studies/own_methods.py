"""A user's method as fits and studies run it."""

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from bayes_sf.core.checks import is_concrete
from bayes_sf.core.estimate import Estimate
from bayes_sf.core.linearity import Dependence, dependence
from bayes_sf.core.problem import Problem
from bayes_sf.core.projector import Projector
from bayes_sf.core.snapshot import Snapshot, digest
from bayes_sf.errors import InputError
from bayes_sf.estimators.own import OwnMethod, as_estimate, ask, linearize

T = TypeVar("T")


class Tangent(NamedTuple):
    """A method at the true means."""

    estimate: Estimate
    """Its projector is the Jacobian, whatever the method says of itself."""
    errors_from: str
    exact: bool
    """Whether that projector and those errors hold for every draw, with the plain χ²."""


@dataclass(frozen=True, eq=False)
class Compiled:
    """`as_estimate` as one program, which is compiled anew if what the method reads has changed."""

    method: OwnMethod

    def __call__(self, problem: Problem, *, error_scale: str = "fit") -> Estimate:
        return _as_of_now(partial(as_estimate, self.method, error_scale=error_scale), problem)(
            problem
        )

    def tangent(self, problem: Problem) -> Tangent:
        problem = dataclasses.replace(problem, finite=True)
        solve = _as_of_now(partial(as_estimate, self.method), problem)
        estimate = jax.device_get(solve(problem))
        origin, jacobian = estimate.errors_from, None
        if origin != "estimate":
            jacobian = estimate.projector
        else:
            # Where there is no Jacobian to be had, the method's own projector stands.
            with suppress(InputError):
                slopes = _as_of_now(partial(linearize, self.method), problem)
                jacobian = jax.device_get(slopes(problem))
        exact = jacobian is not None and self._is_linear(problem)
        if exact:
            # Two quadratic forms that agree at a random point are the same.
            unit = np.random.default_rng(0).normal(size=len(problem.value))
            drawn = np.asarray(problem.value) + np.asarray(problem.total_error()) * unit
            other = jax.device_get(solve(dataclasses.replace(problem, value=drawn)))
            plain = np.sum(((drawn - other.mean) / np.asarray(problem.own_error())) ** 2)
            exact = bool(np.isclose(other.chi2, plain, rtol=1e-9, atol=1e-12))
        if jacobian is not None:
            estimate = dataclasses.replace(estimate, projector=_compact(jacobian))
        return Tangent(dataclasses.replace(estimate, errors_from="jacobian"), origin, exact)

    def _is_linear(self, problem: Problem) -> bool:
        def results(value: Array) -> list[Array]:
            values, errors, _ = ask(self.method, dataclasses.replace(problem, value=value))
            return [values] if errors is None else [values, errors]

        values, *errors = dependence(results, problem.value)
        return values <= Dependence.LINEAR and not any(errors)


def _as_of_now(function: Callable[[Problem], T], problem: Problem) -> Callable[[Problem], T]:
    if not is_concrete(*jax.tree.leaves(problem)):
        return function
    shape: list[object] = []

    def noted(given: Problem) -> T:
        # The static fields of the result, such as errors_from, are no part of a traced program.
        shape.append(jax.tree.structure(result := function(given)))
        return result

    return partial(_call, Snapshot(function, (digest(noted, problem), *shape)))


@partial(jax.jit, static_argnums=0)
def _call(function: Snapshot[Callable[[Problem], T]], problem: Problem) -> T:
    return function.value(problem)


def _compact(jacobian: Projector) -> Projector:
    """A Jacobian from `linearize` as weights, if no point reaches another cell."""
    cell, functions = np.asarray(jacobian.cells.index), jacobian.weights.shape[1]
    slopes = np.asarray(jacobian.probe).reshape(len(cell), -1, functions)
    own = slopes[np.arange(len(cell)), cell]
    if np.count_nonzero(own) < np.count_nonzero(slopes):
        return jacobian
    return Projector(jacobian.cells, own)
