"""Any JAX function of a Problem as an estimator. It need not be linear, nor unbiased."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bayes_sf import array_checks
from bayes_sf.estimators.cell import Cell, cell_status, map_cells
from bayes_sf.estimators.elimination import (
    fit_jointly,
    fitted_mean,
    needs_fitted_mean,
    residuals_at,
)
from bayes_sf.estimators.estimate import (
    Covariance,
    Estimate,
    Projector,
    Status,
    blank,
    degrees_of_freedom,
)
from bayes_sf.estimators.least_squares import per_cell
from bayes_sf.estimators.linalg import dot, safe_sqrt
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError

OwnMethod: TypeAlias = Callable[[Problem], Estimate | ArrayLike | tuple[ArrayLike, ArrayLike]]
"""It returns an Estimate, the values (B, K), or the values and their errors."""

# A Jacobian with more entries than this, and the copies that its algebra makes, fill the memory.
_LARGEST = 100_000_000


class Answer(NamedTuple):
    """What a method returned, checked."""

    values: Array
    errors: Array | None
    estimate: Estimate | None


def ask(method: OwnMethod, problem: Problem) -> Answer:
    """Call the method. Whatever goes wrong in it becomes one InputError."""
    if not callable(method):
        raise InputError(f"The method is {method!r}. Give a function of a Problem.")
    name = name_of(method)
    try:
        result = method(problem)
    except InputError:
        raise
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"The method {name} cannot be traced by JAX. Write it with jax.numpy in place of numpy "
            "or math, and jnp.where in place of if or of a mask as an index. JAX says: "
            f"{first_line(error)}"
        ) from error
    except Exception as error:
        raise InputError(
            f"The method {name} failed: {type(error).__name__}: {first_line(error)}"
        ) from error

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
        return Answer(checked("values", result.values), checked("errors", result.errors), same)
    if isinstance(result, tuple | list) and len(result) == 2 and jnp.ndim(result[0]) != 1:
        return Answer(checked("values", result[0]), checked("errors", result[1]), None)
    return Answer(checked("values", result), None, None)


def first_line(error: BaseException) -> str:
    return str(error).partition("\n")[0]


def name_of(method: object) -> str:
    """For tables and messages."""
    inner = method.func if isinstance(method, partial) else method
    name = getattr(inner, "__name__", type(inner).__name__)
    return "own" if name == "<lambda>" else str(name)


def linearize(method: OwnMethod, problem: Problem) -> Projector:
    """The Jacobian of the method's values with respect to the measured ones."""
    (count, functions), points = problem.shape, len(problem.value)
    if count * functions * points > _LARGEST:
        raise InputError(
            f"The Jacobian of the method {name_of(method)} would have {count * functions:,} × "
            f"{points:,} entries. Return an Estimate, as estimators.from_weights makes one, or "
            "select fewer points."
        )

    def values(value: Array) -> Array:
        return ask(method, dataclasses.replace(problem, value=value)).values.ravel()

    failures = (InputError, TypeError, ValueError, NotImplementedError)
    try:
        jacobian = jax.jacrev(values)(problem.value)
    except failures:
        # A while loop has forward derivatives only.
        try:
            jacobian = jax.jacfwd(values)(problem.value)
        except failures as error:
            raise InputError(
                f"The method {name_of(method)} cannot be differentiated, so the data's errors "
                "cannot be carried through it. Write it with jax.numpy. JAX says: "
                f"{first_line(error.__cause__ or error)}"
            ) from error
    gain = jnp.eye(len(jacobian)).reshape(count, functions, -1)
    nothing = jnp.zeros_like(problem.design)
    return Projector(problem.cells, nothing, gain, jacobian.T, jnp.arange(points))


def propagate(linear: Projector, problem: Problem) -> Covariance:
    """J D Jᵀ, for a Jacobian from `linearize` and a problem with additive sources."""
    assert linear.probe is not None
    shape = problem.shape
    jacobian, blocks = linear.probe.T.reshape(*shape, -1), jnp.zeros((*shape, shape[1]))
    if problem.covariance is None and problem.overlap is None:
        moves = [jacobian * problem.error, jacobian @ problem.sources]
        return Covariance(blocks, jnp.concatenate(moves, axis=-1))
    return Covariance(blocks, blocks[..., :0], linear.covariance(problem).reshape(2 * shape))


def as_estimate(method: OwnMethod, problem: Problem, *, error_scale: str = "fit") -> Estimate:
    """The method's result as an Estimate, whose ``errors_from`` says how the errors were found.

    An Estimate is taken as it is. Otherwise the projector is the Jacobian J at the measured values,
    and the covariance is J D Jᵀ. Errors that the method states replace the root of its diagonal,
    and keep its correlations. A cell with a value or an error that is not finite is not solved.

    Args:
        error_scale: Scale the multiplicative sources in D to the χ² ``"fit"`` or to the ``"data"``.
    """
    values, stated, estimate = ask(method, problem)
    if estimate is not None and stated is not None:
        return _as_returned(estimate, values, stated, problem)

    linear = linearize(method, problem)
    problem, spoilt = problem.screened()
    scale, settled = problem.value, jnp.array(True)
    if needs_fitted_mean(problem, error_scale):
        scale, settled = fitted_mean(fit_jointly if problem.overlap is None else per_cell, problem)
    problem = problem.scaled_to(scale)

    assert linear.probe is not None
    slopes = linear.probe.reshape(-1, *problem.shape)
    solved = _sound(values, stated) & ~spoilt
    smooth = jnp.isfinite(slopes).all(axis=(0, 2))
    # With stated errors a cell stands without its Jacobian, and then has no correlations.
    solved &= smooth | (stated is not None)
    slopes = jnp.where((solved & smooth)[:, None], slopes, 0.0)
    linear = dataclasses.replace(linear, probe=slopes.reshape(len(slopes), -1))
    parts = propagate(linear, problem)
    errors = safe_sqrt(parts.variances())
    if stated is not None:
        errors = jnp.where(solved[:, None], stated, 0.0)
        parts = parts.with_errors(errors)

    design = cell_status(problem)
    failure = jnp.where((design == Status.OK) | spoilt, Status.NOT_FINITE, design)
    values = jnp.where(solved[:, None], values, 0.0)
    mean, at_points = problem.mean(values), solved[problem.cell]
    cell_chi2 = jnp.where(solved, _cell_chi2(problem, mean), 0.0)
    together = problem.overlap is None and (problem.covariance is not None or problem.sources.size)
    return Estimate(
        values=blank(values, solved),
        errors=blank(errors, solved),
        status=jnp.where(solved, jnp.where(settled, Status.OK, Status.NOT_CONVERGED), failure),
        chi2=jnp.sum(residuals_at(problem, values, solved) ** 2) if together else cell_chi2.sum(),
        ndf=jnp.maximum(degrees_of_freedom(problem, solved), 0),
        cell_chi2=blank(cell_chi2, solved),
        mean=blank(mean, at_points),
        pulls=blank((problem.value - mean) / problem.total_error(), at_points),
        shifts=None,
        shift_errors=None,
        projector=linear,
        parts=parts,
        source_scale=scale,
        errors_from="jacobian" if stated is None else "stated",
    )


def _as_returned(estimate: Estimate, values: Array, errors: Array, problem: Problem) -> Estimate:
    """The user may have replaced some of its fields, or have fitted with other sources."""
    status = jnp.where(
        estimate.solved & ~_sound(values, errors), Status.NOT_FINITE, estimate.status
    )
    solved = status <= Status.NOT_CONVERGED
    sources = problem.sources.shape[1] + problem.relative_sources.shape[1]
    if estimate.shifts is not None and len(estimate.shifts) != sources:
        estimate = dataclasses.replace(estimate, shifts=None, shift_errors=None)
    return dataclasses.replace(
        estimate,
        values=blank(values, solved),
        errors=blank(errors, solved),
        status=status,
        mean=blank(problem.mean(values), solved[problem.cell]),
        parts=estimate.parts.with_errors(jnp.where(solved[:, None], errors, 0.0)),
        errors_from="estimate",
    )


def _sound(values: Array, errors: Array | None) -> Array:
    """(B,)"""
    usable = True if errors is None else jnp.isfinite(errors) & (errors >= 0)
    return (jnp.isfinite(values) & usable).all(axis=1)


def _cell_chi2(problem: Problem, mean: Array) -> Array:
    def one(cell: Cell) -> tuple[None, Array]:
        return None, dot(cell.inverse_covariance()(cell.value), cell.value)

    return map_cells(one, dataclasses.replace(problem, offset=mean))[1]
