"""A user's own estimator: any JAX function of a Problem. It need not be linear, nor unbiased.

`as_estimate` completes what such a method returns to an `Estimate`, so that `fit` and `compare`
treat it as a built-in one. Unless the method gives errors, they are propagated to first order:
``cov θ = J D Jᵀ``, with the Jacobian J from automatic differentiation.

θ (B, K) are the K functions in each of B cells, and D is the covariance of the N measured values. A
projector is the linear map from those values to θ.
"""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bayes_sf import array_checks
from bayes_sf.array_checks import PyTree
from bayes_sf.estimators.cell import Cell, cell_status, map_cells
from bayes_sf.estimators.elimination import residuals_at
from bayes_sf.estimators.estimate import (
    Covariance,
    Estimate,
    Projector,
    Status,
    blank,
    make_estimate,
)
from bayes_sf.estimators.least_squares import fit_jointly, per_cell, source_scale
from bayes_sf.estimators.linalg import dot
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError

OwnMethod: TypeAlias = Callable[[Problem], Estimate | ArrayLike | tuple[ArrayLike, ArrayLike]]
"""It returns an Estimate, the values (B, K), or the values and their errors."""

# A Jacobian with more entries than this, and the copies that its algebra makes, fill the memory.
_LARGEST = 100_000_000


@contextmanager
def users_code(what: str, cure: str = "") -> Iterator[None]:
    """Turn whatever goes wrong in a user's function into an InputError that starts ``what``.

    ``cure`` is advice to append to the message, unless the failure is one of tracing by JAX.
    """
    try:
        yield
    except InputError:
        raise
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{what} cannot be traced by JAX. Write it with jax.numpy in place of numpy or math, "
            f"and jnp.where in place of if or of a mask as an index. JAX says: {first_line(error)}"
        ) from error
    except Exception as error:
        reason = f"{type(error).__name__}: {first_line(error).rstrip('.')}"
        raise InputError(f"{what} failed: {reason}.{cure}") from error


def ask(method: OwnMethod, problem: Problem) -> tuple[Array, Array | None, Estimate | None]:
    """Call the method, and return its values (B, K), and its errors and Estimate if it has any."""
    if not callable(method):
        raise InputError(f"The method is {method!r}. Give a function of a Problem.")
    name = name_of(method)
    with users_code(f"The method {name}"):
        result = method(problem)

    def checked(what: str, array: object) -> Array:
        leaves = jax.tree.leaves(array)
        if not leaves or any(map(jnp.iscomplexobj, leaves)) or isinstance(array, dict | str):
            raise InputError(
                f"The method {name} must return an Estimate, real values of shape {problem.shape}, "
                "or a tuple of those and their errors."
            )
        what = f"The array of {what} from the method {name}"
        return jnp.asarray(array_checks.as_array(what, array, problem.shape, finite=False))

    if isinstance(result, Estimate):
        # The projector of a fit to other points says nothing about these.
        same = result if result.projector.weights.shape == problem.design.shape else None
        return checked("values", result.values), checked("errors", result.errors), same
    if isinstance(result, tuple | list) and len(result) == 2 and jnp.ndim(result[0]) != 1:
        return checked("values", result[0]), checked("errors", result[1]), None
    return checked("values", result), None, None


def first_line(error: BaseException) -> str:
    """Return the first line of an exception's message."""
    return str(error).partition("\n")[0]


def name_of(method: object) -> str:
    """Return the name that tables and messages give the method."""
    inner = method.func if isinstance(method, partial) else method
    name = getattr(inner, "__name__", type(inner).__name__)
    return "own" if name == "<lambda>" else str(name)


def jacobian(method: OwnMethod, problem: Problem) -> Array:
    """Differentiate the method's values by the measured ones, which gives J (B, K, N)."""
    (count, functions), points = problem.shape, len(problem.value)
    if count * functions * points > _LARGEST:
        raise InputError(
            f"The Jacobian of the method {name_of(method)} would have {count * functions:,} × "
            f"{points:,} entries. Return an Estimate, as estimators.from_weights makes one, or "
            "select fewer points."
        )

    def values(value: Array) -> Array:
        return ask(method, dataclasses.replace(problem, value=value))[0]

    failures = (InputError, TypeError, ValueError, NotImplementedError)
    try:
        return jax.jacrev(values)(problem.value)
    except failures:
        # A while loop has forward derivatives only.
        try:
            return jax.jacfwd(values)(problem.value)
        except failures as error:
            raise InputError(
                f"The method {name_of(method)} cannot be differentiated, so the data's errors "
                "cannot be carried through it. Write it with jax.numpy. JAX says: "
                f"{first_line(error.__cause__ or error)}"
            ) from error


def linearize(method: OwnMethod, problem: Problem) -> Projector:
    """Return the method's `jacobian` as a projector."""
    return _as_projector(jacobian(method, problem), problem)


def _as_projector(slopes: Array, problem: Problem) -> Projector:
    flat, nothing = slopes.reshape(-1, len(problem.value)), jnp.zeros_like(problem.design)
    gain = jnp.eye(len(flat)).reshape(*problem.shape, -1)
    return Projector(problem.cells, nothing, gain, flat.T, jnp.arange(len(nothing)))


def as_estimate(method: OwnMethod, problem: Problem, *, error_scale: str = "fit") -> Estimate:
    """Return the method's result as an Estimate, whose ``errors_from`` says how it got its errors.

    An Estimate is taken as it is. Otherwise the projector is the Jacobian J at the measured values,
    and the covariance is J D Jᵀ. Errors that the method states replace the root of its diagonal,
    and keep its correlations. A cell with a value or an error that is not finite is not solved.

    Args:
        error_scale: Scale the multiplicative sources in D to the χ² ``"fit"`` or to the ``"data"``.
    """
    values, stated, estimate = ask(method, problem)
    if estimate is not None and stated is not None:
        return _as_returned(estimate, values, stated, problem)

    slopes = jacobian(method, problem)
    problem, spoilt = problem.screened()
    guide = fit_jointly if problem.overlap is None else per_cell
    scale, settled = source_scale(guide, problem, error_scale)
    problem = problem.scaled_to(scale)

    smooth = jnp.isfinite(slopes).all(axis=(1, 2))
    # If the method states errors, a cell whose Jacobian is not finite still counts as solved, but
    # has no correlations.
    solved = _sound(values, stated) & ~spoilt & (smooth | (stated is not None))
    slopes = jnp.where((solved & smooth)[:, None, None], slopes, 0.0)
    values = jnp.where(solved[:, None], values, 0.0)
    parts = Covariance.through(slopes, problem)
    fields: PyTree = {"cell_chi2": _cell_chi2(problem, values), "errors_from": "jacobian"}
    if stated is not None:
        parts = parts.with_errors(jnp.where(solved[:, None], stated, 0.0))
        fields |= {"errors": stated, "errors_from": "stated"}
    if problem.overlap is None and (problem.covariance is not None or problem.sources.size):
        fields["chi2"] = jnp.sum(residuals_at(problem, values, solved) ** 2)

    design = cell_status(problem)
    failure = jnp.where((design == Status.OK) | spoilt, Status.NOT_FINITE, design)
    status = jnp.where(solved, jnp.where(settled, Status.OK, Status.NOT_CONVERGED), failure)
    projector = _as_projector(slopes, problem)
    return make_estimate(problem, values, status, projector, parts, source_scale=scale, **fields)


def _as_returned(estimate: Estimate, values: Array, errors: Array, problem: Problem) -> Estimate:
    """Make the fields of a user's Estimate agree with its values, its errors and this problem.

    The user may have replaced some fields, or have fitted a problem with other correlated sources.
    """
    solved = estimate.solved & _sound(values, errors)
    sources = problem.sources.shape[1] + problem.relative_sources.shape[1]
    if estimate.shifts is not None and len(estimate.shifts) != sources:
        estimate = dataclasses.replace(estimate, shifts=None, shift_errors=None)
    return dataclasses.replace(
        estimate,
        values=blank(values, solved),
        errors=blank(errors, solved),
        status=jnp.where(estimate.solved & ~solved, Status.NOT_FINITE, estimate.status),
        mean=blank(problem.mean(values), solved[problem.cell]),
        parts=estimate.parts.with_errors(jnp.where(solved[:, None], errors, 0.0)),
        errors_from="estimate",
    )


def _sound(values: Array, errors: Array | None) -> Array:
    """Tell which cells (B,) have finite values, and errors that are finite and not negative."""
    usable = True if errors is None else jnp.isfinite(errors) & (errors >= 0)
    return (jnp.isfinite(values) & usable).all(axis=1)


def _cell_chi2(problem: Problem, values: Array) -> Array:
    """Compute χ² (B,) of each cell at these values, with the cell's own block of the covariance."""

    def one(cell: Cell) -> tuple[None, Array]:
        return None, dot(cell.inverse_covariance()(cell.value), cell.value)

    return map_cells(one, dataclasses.replace(problem, offset=problem.mean(values)))[1]
