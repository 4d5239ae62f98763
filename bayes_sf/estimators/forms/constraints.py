"""Quantities that are shared to parameters: to a value that cells have in common, or to a formula.

Giving ``(n · θ + c) / (d · θ)`` the value v is one linear condition on a cell's functions,
``(n − v d) · θ = −c``. Each tie is solved for one function, its pivot. The others stay free.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from bayes_sf.array_checks import Numbers
from bayes_sf.compiling import run_once
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.forms.fit import fit_form
from bayes_sf.estimators.forms.intervals import profile_at
from bayes_sf.estimators.forms.profile import Form, Surface
from bayes_sf.estimators.padding import pad
from bayes_sf.estimators.problem import Problem


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Constraint:
    value: Callable[[Array], Array]
    """From the parameters (P,) to the values (M,) of the quantity. A pytree."""
    index: Numbers
    """(B,) which of those is each cell's v."""
    numerator: Numbers
    """(B, K)"""
    constant: Numbers
    """(B,)"""
    denominator: Numbers | None
    """(B, K), or None if the quantity is no ratio."""
    holds: Numbers | None
    """(B,) the cells that are shared, or None for all."""
    pivot: int = field(metadata={"static": True})

    def padded(self, cells: int) -> "Constraint":
        """For so many cells, of which the added ones repeat the last."""
        rows = np.minimum(np.arange(cells), len(self.constant) - 1)
        arrays = {name: each for name, each in vars(self).items() if name not in ("value", "pivot")}
        return dataclasses.replace(self, **jax.tree.map(lambda each: each[rows], arrays))

    def condition(self, value: Array) -> tuple[Array, Array]:
        """The row (B, K) and the right side (B,) of ``row · θ = right``, for v (B,)."""
        row = jnp.asarray(self.numerator)
        if self.denominator is None:
            return row, value - self.constant
        return row - value[:, None] * self.denominator, -jnp.asarray(self.constant)


Ties = tuple[Constraint, ...]
Values = tuple[Array, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Constraints:
    """A common ratio r is fitted as ``p = r / (1 − κ r)``, in which the functions are linear.

    For R that is FL / ((1 + γ²) F2). Poorly measured, it passes smoothly through 1, where R
    passes through infinity. For every other parameter κ is 0.
    """

    each: tuple[Constraint, ...]
    start: Numbers
    """(P,)"""
    kappa: Numbers
    """(P,)"""
    proportional: Numbers
    """(P,) which parameters are common values of a quantity that is no ratio."""
    linear: bool = field(metadata={"static": True})
    """Whether all are. The profile of χ² is then a parabola."""
    has_forms: bool = field(metadata={"static": True})

    @jax.jit
    def solved(self, parameters: Array) -> Array:
        """(B, K, 1 + U) the known part of the functions, followed by the basis of the free part."""
        return _solved(self.each, tuple(tie.value(parameters)[tie.index] for tie in self.each))

    @property
    def form(self) -> Form:
        count, functions = self.each[0].numerator.shape
        if sum(tie.holds is None for tie in self.each) == functions:
            # Nothing is free, so the sources are factorized once and not at every step.
            return Form(Partial(_known, self), jnp.zeros((count, functions, 0)))
        turns = any(tie.denominator is not None for tie in self.each)
        basis = Partial(_basis, self) if turns else _basis(self, jnp.asarray(self.start))
        return Form(Partial(_known, self), basis)

    def reported(self, parameters: Numbers) -> Numbers:
        """(..., P) the values r that the fitted parameters stand for."""
        return parameters / (1 + self.kappa * parameters)

    def stretch(self, parameters: Numbers) -> Numbers:
        """(..., P) the derivative of `reported`."""
        return (1 + self.kappa * parameters) ** -2


def _solve(ties: Ties, values: Values) -> Array:
    """`Constraints.solved`, by Gauss and Jordan's elimination, from each tie's v (B,)."""
    count, functions = ties[0].numerator.shape
    everywhere = {tie.pivot for tie in ties if tie.holds is None}
    free = [k for k in range(functions) if k not in everywhere]
    # Row k starts as "function k is its own free number", with the right sides appended.
    unit = jnp.eye(functions)
    plain = jnp.hstack([unit, jnp.zeros((functions, 1)), unit[:, free]])
    rows = [jnp.broadcast_to(row, (count, len(row))) for row in plain]
    for tie, value in zip(ties, values, strict=True):
        left, right = tie.condition(value)
        row = jnp.hstack([left, right[:, None], jnp.zeros((count, len(free)))])
        holds = True if tie.holds is None else tie.holds[:, None]
        rows[tie.pivot] = jnp.where(holds, row, rows[tie.pivot])
    pivots = [tie.pivot for tie in ties]
    for k in [*(k for k in range(functions) if k not in pivots), *pivots]:
        lead = rows[k] / rows[k][:, k, None]
        rows = [lead if j == k else row - row[:, k, None] * lead for j, row in enumerate(rows)]
    return jnp.stack(rows, axis=1)[..., functions:]


_solved = jax.custom_jvp(_solve)


@_solved.defjvp
def _follow(primals: tuple[Ties, Values], tangents: tuple[Ties, Values]) -> tuple[Array, Array]:
    """A cell follows its own v alone, so one slope for each tie serves all P parameters."""
    ties, values = primals
    solved, moved = jax.jvp(lambda ties: _solve(ties, values), (ties,), tangents[:1])
    for c, step in enumerate(tangents[1]):
        unit = tuple(jnp.full_like(value, i == c) for i, value in enumerate(values))
        moved += jax.jvp(partial(_solve, ties), (values,), (unit,))[1] * step[:, None, None]
    return solved, moved


def _known(constraints: Constraints, parameters: Array) -> Array:
    return constraints.solved(parameters)[..., 0]


def _basis(constraints: Constraints, parameters: Array) -> Array:
    return constraints.solved(parameters)[..., 1:]


@partial(jax.jit, static_argnames="error_scale")
def fit_constrained(
    problem: Problem, constraints: Constraints, intervals: Array | None = None, *, error_scale: str
) -> Estimate:
    """`parametric` from ``constraints.start``. A parabola is not searched for its intervals."""
    searched = None if constraints.linear else intervals
    return fit_form(
        problem, constraints.form, constraints.start, intervals=searched, error_scale=error_scale
    )


def fit_once(
    problem: Problem, constraints: Constraints, error_scale: str, intervals: bool | None = None
) -> Estimate:
    """`fit_constrained` in NumPy arrays. It is padded, so that another cut compiles nothing.

    Fits with ``intervals`` true and false share one program. With None it is a shorter one.
    """
    padded = pad(problem)
    each = tuple(tie.padded(padded.problem.shape[0]) for tie in constraints.each)
    tied = dataclasses.replace(constraints, each=each)

    def fit(large: Problem) -> Estimate:
        return run_once(fit_constrained, large, tied, intervals, error_scale=error_scale)

    return padded.solve(fit).estimate


def sigmas_from(problem: Problem, constraints: Constraints, fit: Estimate, others: Array) -> Array:
    """(P,) the root of the profile's rise when each parameter in turn takes its other value."""
    assert fit.parameters is not None
    assert fit.parameter_covariance is not None
    best, covariance = fit.parameters, fit.parameter_covariance
    if constraints.linear:
        return jnp.abs(others - best) / jnp.sqrt(covariance.diagonal())
    surface = Surface.of(problem.scaled_to(fit.source_scale), constraints.form, fit.solved)
    return jnp.sqrt(jnp.maximum(profile_at(surface, others) - fit.chi2, 0))
