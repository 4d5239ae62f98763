"""Fits in which the functions follow a form with P parameters p, or stay free in each cell.

    θ[b] = form(p)[b] + basis(p)[b] @ u[b]

At given p, the U free numbers u of each cell and the sources' shifts are linear, and are eliminated
in closed form. `profile` minimizes the χ²(p) that is left. This module checks that minimum, and
linearizes the problem there to make the `Estimate`. `parametric` does so for a user's form.

``--common`` and ``--form`` come here as `Constraints`. Each ties a quantity
``(n · θ + c) / (d · θ)``, such as R, to a value v that depends on the parameters. That is one
linear condition on a cell's functions, ``(n − v d) · θ = −c``. Each tie is solved for one function,
its pivot, and the others stay free, which gives a form and a basis.
"""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from bayes_sf import array_checks
from bayes_sf.array_checks import Numbers
from bayes_sf.compiling import run_once
from bayes_sf.estimators import profile
from bayes_sf.estimators.elimination import LinearFit, goodness_of_fit, needs_fitted_mean
from bayes_sf.estimators.estimate import Covariance, Estimate, Projector, Status, make_estimate
from bayes_sf.estimators.linalg import inverse_cholesky, times
from bayes_sf.estimators.own import first_line
from bayes_sf.estimators.padding import solve_padded
from bayes_sf.estimators.problem import Problem
from bayes_sf.estimators.profile import FormWithBasis, Point, Surface
from bayes_sf.estimators.trust_region import Axes
from bayes_sf.messages import InputError

# A fit has converged within this many σ of the minimum.
_ACCEPTED = 1e-4
# A smaller share of a flat direction is rounding.
_INVOLVED = 1e-6


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traced:
    """A user's function as a pytree, so that it can be an argument of jit and of a derivative rule.

    Each is new to `jax.jit`, which therefore never serves code from before a change in something
    that the function reads. JAX's persistent cache recognizes a program that has not changed.
    """

    program: Callable[..., Array] = field(metadata={"static": True})
    data: Sequence[Numbers]
    constants: Sequence[Array]
    """The traced arrays that it read. Derivatives and batches pass through them."""

    @classmethod
    def of(
        cls, function: Callable[..., ArrayLike], example: Array, what: str, *data: Numbers
    ) -> "Traced":
        """Trace on parameters like ``example``. ``what`` names the function in a message.

        The function takes the ``data`` after the parameters. Other data make the same program.
        """
        if not callable(function):
            raise InputError(f"{what} must be a function of the parameters.")
        try:
            program, constants = jax.closure_convert(
                lambda *given: _real(function(*given), what), example, *data
            )
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                f"{what} cannot be differentiated. Write it with jax.numpy in place of numpy or "
                f"math, and jnp.where in place of if. JAX says: {first_line(error)}"
            ) from error
        return cls(program, data, constants)

    def __call__(self, parameters: Array) -> Array:
        return self.program(parameters, *jax.lax.stop_gradient(self.data), *self.constants)

    def with_slopes(self, parameters: ArrayLike, what: str) -> tuple[Array, Array]:
        """Return the values (...) and their derivatives (..., P), in the fit's forward mode."""
        try:
            return run_once(_with_slopes, self, parameters)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(
                f"{what} has no forward derivative, which a fit needs. Give a function with a rule "
                "of its own jax.custom_jvp, and not jax.custom_vjp. JAX says: "
                f"{first_line(error)}"
            ) from error


def _with_slopes(traced: Traced, parameters: Array) -> tuple[Array, Array]:
    slopes, values = jax.jacfwd(lambda given: (traced(given),) * 2, has_aux=True)(parameters)
    return values, slopes


def _real(result: ArrayLike, what: str) -> Array:
    array = jnp.asarray(result)
    if jnp.iscomplexobj(array):
        raise InputError(f"{what} gives complex numbers. Return real ones.")
    return array.astype(float)


def parametric(
    problem: Problem,
    form: Callable[[Array], ArrayLike],
    start: ArrayLike,
    *,
    basis: Callable[[Array], ArrayLike] | ArrayLike | None = None,
    intervals: bool = False,
    error_scale: str = "fit",
    steps: int = 2000,
) -> Estimate:
    """Minimize χ² for functions ``θ[b] = form(p)[b] + basis(p)[b] @ u[b]``.

    The P parameters p serve all cells, and the U numbers u are free in each. The errors and the
    projector are those of the problem linearized at the minimum. The search is local.

    Args:
        form: From the parameters (P,) to the functions (B, K), in JAX.
        start: (P,) where the search begins.
        basis: (B, K, U) the directions that stay free, or a function of the parameters that gives
            them. A column of zeros frees nothing. Without a basis all functions follow the form.
        intervals: Also find where the profile of χ² has risen by 1.
        error_scale: Scale multiplicative sources to the ``"fit"`` or to the ``"data"``.
        steps: The most evaluations of the form in one search.

    Returns:
        An Estimate with ``parameters`` and ``parameter_covariance``, which are NaN for a parameter
        that the data do not determine. A cell whose values depend on such a one is not separable.
        The status is "not converged" where the values are determined but the parameters are not,
        and everywhere if the search did not end in a minimum. ``details`` holds ``converged``,
        ``degenerate`` (P,), ``steps``, ``position`` (P,) where the search ended, and ``weights``
        (P, N), the parameters' own projector. With ``intervals`` it holds ``lower`` and ``upper``
        (P,), which are infinite where χ² never rises by 1.

    Example:
        One ratio r of the second function to the first, which stays free in each cell::

            zero = jnp.zeros(problem.shape)
            ratio = lambda p: (zero + jnp.array([1, p[0]]))[..., None]
            fit = parametric(problem, lambda p: zero, [0.2], basis=ratio, intervals=True)
    """
    start = jnp.asarray(array_checks.as_array("start", start, ("P",)))
    if not len(start):
        raise InputError("start is empty. Give a starting value for each parameter.")
    if steps < 1:
        raise InputError(f"steps is {steps}. Give 1 or more.")
    known, shape = _checked("form", form, start, problem.shape), (*problem.shape, "U")
    if callable(basis):
        whole = FormWithBasis(known, _checked("basis", basis, start, shape))
    else:
        basis = jnp.zeros((*problem.shape, 0)) if basis is None else basis
        whole = FormWithBasis(known, jnp.asarray(array_checks.as_array("basis", basis, shape)))
    return fit_form(problem, whole, start, intervals or None, error_scale, steps)


def _checked(
    name: str, function: Callable[[Array], ArrayLike], start: Array, shape: tuple[int | str, ...]
) -> Callable[[Array], Array]:
    """Trace a user's function, and check its shape and its values at the start."""
    traced = Traced.of(function, start, name)
    values = array_checks.as_array(name, traced.with_slopes(start, name)[0], shape, finite=False)
    if array_checks.is_concrete(values) and not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"{name}{place.tolist()} is {values[tuple(place)]} at the start. Choose another start."
        )
    return traced


@partial(jax.jit, static_argnames=("error_scale", "steps"))
def fit_form(
    problem: Problem,
    form: FormWithBasis,
    start: Array,
    intervals: Array | bool | None,
    error_scale: str,
    steps: int = 2000,
) -> Estimate:
    """Carry out `parametric`, for a form that is a pytree already.

    ``intervals`` may be traced. With None, their search is no part of the program.
    """
    problem.refuse_overlap("a joint fit")
    problem, spoilt = problem.screened()
    if not needs_fitted_mean(problem, error_scale):
        problem = problem.scaled_to(problem.value)
    used, freedom = profile.solvable(*lax.stop_gradient((problem, form, start)))
    used &= ~spoilt
    best, scale, settled, count = profile.find(problem, form, used, start, steps)
    surface = Surface.of(problem.scaled_to(scale), form, used)
    point = surface.at(best)
    axes = profile.axes_at(point)
    ndf = jnp.sum(used * (problem.cells.sizes - freedom)) - axes.steps.any(axis=0).sum()
    converged = settled & _is_minimum(*lax.stop_gradient((surface, point)), axes, ndf)

    jacobian = point.absorbed.residuals @ axes.steps
    root = axes.steps @ inverse_cholesky(profile.pinned(jacobian.T @ jacobian, axes)).T
    unit = jnp.where(point.sizes > 0, point.sizes, 1.0)
    degenerate = (jnp.abs(axes.flat) * unit[:, None] > _INVOLVED).any(axis=1)
    details = {"degenerate": degenerate, "steps": count, "position": best}
    details["weights"] = root @ surface.noise.weigh(point.absorbed.left @ root).T
    if intervals is not None:
        chi2 = jnp.sum(point.fit.residuals**2)
        covariance = root @ root.T * (intervals & converged & ~degenerate)[:, None]
        ends, lowest = profile.intervals(surface, best, chi2, covariance)
        converged &= lowest > chi2 - 1e-3 - 100 * surface.rounding() * jnp.sqrt(chi2)
        ends = jnp.where(degenerate, jnp.array([[-jnp.inf], [jnp.inf]]), ends)
        details["lower"], details["upper"] = jnp.where(converged, ends, jnp.nan)

    status = _status(*lax.stop_gradient((surface, point)), axes, freedom, degenerate, converged)
    return dataclasses.replace(
        _linearized(surface, point, root, jnp.where(spoilt, Status.NOT_FINITE, status)),
        ndf=ndf,
        source_scale=scale,
        details=details | {"converged": converged},
        parameters=jnp.where(degenerate, jnp.nan, best),
        parameter_covariance=jnp.where(degenerate | degenerate[:, None], jnp.nan, root @ root.T),
    )


def _is_minimum(surface: Surface, point: Point, axes: Axes, ndf: Array) -> Array:
    """Tell whether χ² is level here, and curves upwards in every direction that the data see."""
    chi2 = point.local.chi2
    # Errors that are far too large must not make any place look close.
    scatter = jnp.sqrt(chi2 / jnp.maximum(ndf, 1))
    level = axes.distance <= _ACCEPTED * scatter + 100 * surface.rounding()
    curvature = profile.pinned(surface.hessian(point, axes.steps), axes)
    return jnp.isfinite(chi2) & level & jnp.isfinite(jnp.linalg.cholesky(curvature)).all()


def _status(
    surface: Surface, point: Point, axes: Axes, freedom: Array, degenerate: Array, converged: Array
) -> Array:
    """Return the `Status` (B,) of each cell, given how many free numbers it has (``freedom``).

    A cell is not separable if its values drift along a direction in which χ² is flat. It has not
    converged if it follows a parameter that is not determined.
    """
    sizes, basis = surface.problem.cells.sizes, surface.basis(point.parameters)
    carried = times(basis, point.absorbed.free)
    drift = jnp.abs((point.slopes - carried) @ axes.flat)
    # Sources carry rounding from cell to cell, so the yardstick is the largest change anywhere.
    reach = ((jnp.abs(point.slopes) + jnp.abs(carried)) @ jnp.abs(axes.flat)).max(axis=(0, 1))
    undetermined = (drift > _INVOLVED * reach).any(axis=(1, 2))
    separable = surface.used & (point.elimination.own.independent.sum(axis=1) >= freedom)

    by_parameter = jax.jacfwd(surface.form.values)(point.parameters, jnp.ones_like(basis[:, 0]))
    follows = (by_parameter != 0).any(axis=1)
    idle = degenerate & ~follows.any(axis=0)
    doubtful = ~converged | idle.any() | (follows & degenerate).any(axis=1)
    return jnp.select(
        [sizes < freedom, ~separable | undetermined, doubtful],
        [Status.TOO_FEW_POINTS, Status.NOT_SEPARABLE, Status.NOT_CONVERGED],
        Status.OK,
    )


def _linearized(surface: Surface, point: Point, root: Array, status: Array) -> Estimate:
    """Make the Estimate, where ``root rootᵀ`` (P, P) is the covariance of the parameters.

    The values vary with three independent things: each cell's own points, the sources at fixed
    parameters, and the parameters, which the free numbers and the sources follow.
    """
    problem, noise, elimination = surface.problem, surface.noise, point.elimination
    solved = status <= Status.NOT_CONVERGED
    basis = surface.basis(point.parameters) * solved[:, None, None]
    own = times(basis, elimination.own_root())
    with_sources = times(basis, elimination.gain())
    with_parameters = (point.slopes - times(basis, point.absorbed.free)) @ root
    factor = jnp.concatenate([with_sources, with_parameters * solved[:, None, None]], axis=-1)
    follow = LinearFit(*(part @ root for part in point.absorbed))
    probe = jnp.hstack([elimination.probe(problem, noise), noise.weigh(follow.left)])
    on_free = elimination.own.weights(problem.cells, noise)
    weights = jnp.sum(basis[problem.cell] * on_free[:, None], axis=-1)
    projector = Projector(problem.cells, weights, factor, probe, jnp.arange(len(probe)))
    parts = Covariance(times(own, own.mT), factor)
    shift_variances = elimination.shift_variances(problem, noise, follow)
    fields = goodness_of_fit(problem, noise, point.fit, shift_variances)
    return make_estimate(problem, point.values, status, projector, parts, **fields)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Constraint:
    """One tie: the quantity ``(numerator · θ + constant) / (denominator · θ)`` has the value v."""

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
        """Return the tie for so many cells, of which the added ones repeat the last."""
        rows = np.minimum(np.arange(cells), len(self.constant) - 1)
        arrays = {name: each for name, each in vars(self).items() if name not in ("value", "pivot")}
        return dataclasses.replace(self, **jax.tree.map(lambda each: each[rows], arrays))

    def condition(self, value: Array) -> tuple[Array, Array]:
        """Return the row (B, K) and the right side (B,) of ``row · θ = right``, for v (B,)."""
        row = jnp.asarray(self.numerator)
        if self.denominator is None:
            return row, value - self.constant
        return row - value[:, None] * self.denominator, -jnp.asarray(self.constant)


Ties = tuple[Constraint, ...]
Values = tuple[Array, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Constraints:
    """All ties of a fit, with their P parameters.

    A common ratio r is fitted as ``p = r / (1 − κ r)``, in which the functions are linear.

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
        """Solve the ties for (B, K, 1 + U): the functions' known part, then the free basis."""
        return _solved(self.each, tuple(tie.value(parameters)[tie.index] for tie in self.each))

    @property
    def form(self) -> FormWithBasis:
        count, functions = self.each[0].numerator.shape
        if sum(tie.holds is None for tie in self.each) == functions:
            # Nothing is free, so the sources are factorized once and not at every step.
            return FormWithBasis(Partial(_known, self), jnp.zeros((count, functions, 0)))
        turns = any(tie.denominator is not None for tie in self.each)
        basis = Partial(_basis, self) if turns else _basis(self, jnp.asarray(self.start))
        return FormWithBasis(Partial(_known, self), basis)

    def reported(self, parameters: Numbers) -> Numbers:
        """Convert fitted parameters (..., P) to the values r that they stand for."""
        return parameters / (1 + self.kappa * parameters)

    def stretch(self, parameters: Numbers) -> Numbers:
        """Return the derivative (..., P) of `reported`."""
        return (1 + self.kappa * parameters) ** -2


def _solve(ties: Ties, values: Values) -> Array:
    """Compute `Constraints.solved` by Gauss-Jordan elimination, from each tie's v (B,)."""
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
    """Fit the tied parameters. Where χ² is a parabola, no intervals are searched for."""
    searched = None if constraints.linear else intervals
    return fit_form(problem, constraints.form, constraints.start, searched, error_scale)


def fit_once(
    problem: Problem, constraints: Constraints, error_scale: str, intervals: bool | None = None
) -> Estimate:
    """Run `fit_constrained` on the padded problem, and return NumPy arrays.

    Fits with ``intervals`` true and false share one program. With None it is a shorter one.
    """

    def fit(large: Problem) -> Estimate:
        each = tuple(tie.padded(large.shape[0]) for tie in constraints.each)
        tied = dataclasses.replace(constraints, each=each)
        return run_once(fit_constrained, large, tied, intervals, error_scale=error_scale)

    return solve_padded(fit, problem)


def sigmas_from(problem: Problem, constraints: Constraints, fit: Estimate, others: Array) -> Array:
    """Compute by how many σ (P,) the fit excludes each parameter's value in ``others``.

    This is the root of the rise of χ² when that parameter is held there, and all else is fitted
    again.
    """
    assert fit.parameters is not None
    assert fit.parameter_covariance is not None
    best, covariance = fit.parameters, fit.parameter_covariance
    if constraints.linear:
        return jnp.abs(others - best) / jnp.sqrt(covariance.diagonal())
    surface = Surface.of(problem.scaled_to(fit.source_scale), constraints.form, fit.solved)
    return jnp.sqrt(jnp.maximum(profile.profile_at(surface, others) - fit.chi2, 0))
