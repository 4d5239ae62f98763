"""χ² as a function of the parameters alone, with all that is linear at its best."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayes_sf.core.elimination import (
    Elimination,
    Noise,
    Solution,
    eliminate,
    free_columns,
    on_points,
)
from bayes_sf.core.linalg import times
from bayes_sf.core.problem import Problem
from bayes_sf.estimators.forms.trust_region import Local


class Form(NamedTuple):
    """θ[b] = known(p)[b] + basis(p)[b] @ u[b]. Its callables are pytrees, such as `Partial`."""

    known: Callable[[Array], Array]
    """From (P,) to (B, K)."""
    basis: Callable[[Array], Array] | Array
    """(B, K, U), or a function that gives it. A column of zeros frees nothing."""

    def directions(self, parameters: Array) -> Array:
        return self.basis(parameters) if callable(self.basis) else self.basis

    def values(self, parameters: Array, free: Array) -> Array:
        """(B, K) for the parameters (P,) and the free numbers (B, U)."""
        return self.known(parameters) + jnp.sum(self.directions(parameters) * free[:, None], -1)


class Point(NamedTuple):
    """The best fit at some parameters, and how it changes with them."""

    parameters: Array
    elimination: Elimination
    fit: Solution
    """Of the measured values: M = 1."""
    values: Array
    """(B, K)"""
    slopes: Array
    """(B, K, P) the derivatives of the values, with the free numbers held."""
    sizes: Array
    """(P,) how many σ a unit of each parameter moves the means, with all else held."""
    absorbed: Solution
    """Of the means' derivatives: M = P. Its residuals are the Jacobian of variable projection."""

    @property
    def local(self) -> Local:
        return Local.of(self.parameters, self.absorbed.residuals, self.fit.residuals[:, 0])


class Surface(NamedTuple):
    problem: Problem
    """With additive sources only."""
    form: Form
    used: Array
    """(B,) the cells that take part."""
    noise: Noise
    elimination: Elimination | None
    """Made once, if the basis has no parameters."""

    @classmethod
    def of(cls, problem: Problem, form: Form, used: Array) -> "Surface":
        noise = Noise.of(problem, used)
        constant = None if callable(form.basis) else eliminate(problem, noise, form.basis)
        return cls(problem, form, used, noise, constant)

    def basis(self, parameters: Array) -> Array:
        return jnp.where(self.used[:, None, None], self.form.directions(parameters), 0.0)

    def values(self, parameters: Array, free: Array) -> Array:
        return jnp.where(self.used[:, None], self.form.values(parameters, free), 0.0)

    @jax.jit
    def at(self, parameters: Array) -> Point:
        problem, noise = self.problem, self.noise
        basis = self.basis(parameters)
        elimination = self.elimination or eliminate(problem, noise, basis)
        known = self.values(parameters, jnp.zeros_like(basis[:, 0]))
        unexplained = problem.value - problem.mean(known)
        fit = elimination.solve(problem, noise.whiten(unexplained[:, None]))
        free = fit.free[..., 0]
        slopes = jax.jacfwd(self.values)(parameters, free)
        changes = on_points(problem, slopes)
        moved = noise.whiten(changes)
        balanced = changes * self._balanced_weight()[:, None] if problem.stiff else moved
        sizes = jnp.linalg.norm(jax.lax.stop_gradient(balanced), axis=0)
        values = known + times(basis, fit.free)[..., 0]
        absorbed = elimination.solve(problem, moved)
        return Point(parameters, elimination, fit, values, slopes, sizes, absorbed)

    def rounding(self) -> Array:
        """The length that rounding alone gives the residuals."""
        size = jnp.abs(self.problem.value) + jnp.abs(self.problem.offset)
        return jnp.finfo(float).eps * jnp.linalg.norm(size * self._balanced_weight())

    def _balanced_weight(self) -> Array:
        """(N,) the sources absorb what a token error would magnify."""
        return self.used[self.problem.cell] / self.problem.unit_error()

    def hessian(self, point: Point, axes: Array) -> Array:
        """(P, P) the exact second derivatives of χ²/2 along the columns of ``axes``.

        Beside Gauss and Newton's JᵀJ, the residuals feel the curvature of the form, and the free
        numbers follow the turning basis. Neither takes another factorization.
        """
        problem, elimination = self.problem, point.elimination
        pull = problem.cells.project(problem.design, self.noise.weigh(point.fit.left)[:, 0])
        follow = -point.absorbed.free @ axes

        def work(step: Array) -> Array:
            free = point.fit.free[..., 0] + follow @ step
            return jnp.sum(pull * self.values(point.parameters + axes @ step, free))

        def force(step: Array) -> Array:
            return times(pull[:, None], self.basis(point.parameters + axes @ step))[:, 0]

        zero, jacobian = jnp.zeros(len(axes)), point.absorbed.residuals @ axes
        hessian = jacobian.T @ jacobian - jax.hessian(work)(zero)
        if callable(self.form.basis):
            turning = jax.jacfwd(force)(zero)
            own = times(elimination.own_root().mT, turning).reshape(-1, len(axes))
            shared = jnp.tensordot(turning, elimination.gain(), ((0, 1), (0, 1)))
            hessian -= own.T @ own + shared @ shared.T
        return hessian


def solvable(problem: Problem, form: Form, start: Array) -> tuple[Array, Array]:
    """(B,) whether each cell's points determine its free numbers, and (B,) how many those are.

    This is settled before the search, or χ² would fall wherever a cell dropped out. It is judged
    beside the start, which is often a special point such as zero.
    """
    nudge = 1e-3 * jnp.cos(jnp.arange(len(start)) + 0.5) * jnp.where(start == 0, 1.0, start)
    beside = form.directions(start + nudge)
    basis = jnp.where(jnp.isfinite(beside), beside, form.directions(start))
    wanted = (basis != 0).any(axis=1)
    independent = free_columns(problem, basis, 1 / problem.unit_error())[2]
    return (independent == wanted).all(axis=1), wanted.sum(axis=1)
