"""Nonlinear least squares by the Levenberg-Marquardt method, with a trust region.

`profile` uses it to fit the parameters of a form. Each trial costs one factorization of the
sources. So a step is the whole Gauss-Newton step wherever that lies within the trusted radius, and
is damped only otherwise. The search stops by the distance that is left to the minimum, in standard
deviations. It is one JAX loop, so it runs under ``jit`` and ``vmap``.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax, tree

from bayes_sf.estimators.linalg import RANK_TOLERANCE, inverse_cholesky

# The last step is taken without evaluating χ² after it, if it is shorter than `_LAST_STEP` and
# should end within `_TOLERANCE` of the minimum. Both are in σ.
_LAST_STEP, _TOLERANCE = 5e-5, 3e-7
# From this many parameters an SVD takes most of a step. Normal equations then take its place, if
# they lose no more than this factor in precision.
_MANY, _CONDITION = 32, 1e8


class Local(NamedTuple):
    """The Gauss-Newton model of χ² near some parameters, from a QR factorization of the Jacobian.

    χ²(p + step) ≈ chi2 − |target|² + |target − triangle step|²
    """

    parameters: Array
    chi2: Array
    """Infinite where the form or its derivatives are not finite."""
    triangle: Array
    """(P, P)"""
    target: Array
    """(P,)"""

    @classmethod
    def of(cls, parameters: Array, jacobian: Array, residuals: Array) -> "Local":
        """Make the model for residuals (M,) that fall by ``jacobian @ step``."""
        count = len(parameters)
        both = jnp.column_stack([jacobian, residuals])
        both = jnp.pad(both, ((0, max(count - len(both), 0)), (0, 0)))
        finite = jnp.isfinite(jnp.sum(both**2))
        upper = jnp.linalg.qr(jnp.where(finite, both, 0.0), mode="r")[:count]
        chi2 = jnp.where(finite, residuals @ residuals, jnp.inf)
        return cls(parameters, chi2, upper[:, :count], upper[:, count])

    @property
    def slope(self) -> Array:
        """(P,) the gradient of χ²."""
        return -2 * self.target @ self.triangle


class Axes(NamedTuple):
    """The principal axes of a `Local`."""

    steps: Array
    """(P, P) columns that are 1σ long; zero where the data determine nothing."""
    flat: Array
    """(P, P) columns along which nothing changes; zero where ``steps`` is not."""
    ahead: Array
    """(P,) where the minimum lies, in units of ``steps``."""

    @classmethod
    def of(cls, local: Local, sizes: Array) -> "Axes":
        """Find the axes by a singular value decomposition.

        ``sizes`` (P,) are the lengths of the Jacobian's columns before anything was eliminated.
        Beside them, a singular value is judged to be zero or not.
        """
        unit = 1 / jnp.where(sizes > 0, sizes, 1.0)
        left, singular, right = jnp.linalg.svd(local.triangle * unit)
        seen, directions = singular > RANK_TOLERANCE, unit[:, None] * right.T
        steps = jnp.where(seen, directions / singular, 0.0)
        return cls(steps, jnp.where(seen, 0.0, directions), seen * (local.target @ left))

    @classmethod
    def for_search(cls, local: Local, sizes: Array, moving: Array | bool) -> "Axes":
        """Find axes for the parameters that are ``moving``.

        A search can do with any axes that are 1σ long, so for many parameters a Cholesky factor
        serves.
        """
        local = local._replace(triangle=local.triangle * moving)
        if len(sizes) < _MANY:
            return cls.of(local, sizes)
        seen = jnp.linalg.norm(local.triangle, axis=0) > RANK_TOLERANCE * sizes
        unit = seen / jnp.where(sizes > 0, sizes, 1.0)
        scaled = local.triangle * unit
        root = inverse_cholesky(scaled.T @ scaled + jnp.diag(1.0 - seen)).T
        steps = unit[:, None] * root
        quick = cls(steps, 0 * steps, local.target @ local.triangle @ steps)
        return lax.cond(jnp.sum(root**2) < _CONDITION, lambda: quick, lambda: cls.of(local, sizes))

    @property
    def distance(self) -> Array:
        """The distance to the minimum, in σ."""
        return jnp.linalg.norm(self.ahead)


class TrustRegion(NamedTuple):
    """The state of a search: the best place so far, the next trial, and the trusted radius."""

    best: Local
    axes: Axes
    values: Array
    """What ``evaluate`` gave beside the best `Local`."""
    trial: Array
    """(P,) the next parameters to try or, at the end, the result."""
    promised: Array
    """The fall of χ² that the trial should bring."""
    length: Array
    """The length of the step to the trial."""
    radius: Array
    scale: Array
    """(P,) lengths are those of ``scale * step``."""
    steps: Array
    done: Array


def minimize(
    evaluate: Callable[[Array], tuple[Local, Array, Array]],
    start: Array,
    shape: tuple[int, ...],
    rounding: Array,
    limit: int,
    moving: Array | bool = True,
) -> TrustRegion:
    """Minimize χ² from ``start`` with at most ``limit`` evaluations.

    Args:
        evaluate: Gives the `Local` at some parameters, the sizes that `Axes.of` takes, and values
            of this ``shape``, which are only carried along.
        rounding: The length that rounding alone gives the residuals.
        moving: (P,) which parameters may change.
    """

    def advance(old: TrustRegion) -> TrustRegion:
        local, sizes, values = evaluate(old.trial)
        sizes = jnp.where(jnp.isfinite(local.chi2), sizes, 1.0)
        axes = Axes.for_search(local, sizes, moving)
        first, fall = old.steps == 0, old.best.chi2 - local.chi2
        # Close to the minimum χ² no longer tells two points apart, but the distance still does.
        blur = 8 * rounding * (jnp.sqrt(old.best.chi2) + rounding)
        blurred = (old.promised < blur) & (fall > -blur)
        quality = jnp.where(blurred, axes.distance < 0.9 * old.axes.distance, fall / old.promised)
        accepted = first | (quality > 1e-4)
        best, axes, values = tree.map(
            lambda new, kept: jnp.where(accepted, new, kept), (local, axes, values), old[:3]
        )
        scale = jnp.where(first, _scale(local, sizes), old.scale)
        radius = jnp.where(first, 1.0, _next_radius(old.radius, old.length, quality))

        step = moving * _step(best.triangle * moving, best.target, axes, scale, radius)
        change = best.triangle @ step
        shrinkage = jnp.where(first, 1.0, jnp.minimum(axes.distance / old.axes.distance, 1))
        close = jnp.minimum(_LAST_STEP, _TOLERANCE / shrinkage)
        arrived = axes.distance <= close * jnp.minimum(jnp.sqrt(best.chi2), 1) + rounding
        stuck = (blurred & ~accepted & ~first) | ~(radius > 1e-15) | jnp.isinf(best.chi2)
        steps = old.steps + 1
        given_up = (stuck | (steps >= limit)) & ~arrived
        return TrustRegion(
            best=best,
            axes=axes,
            values=values,
            trial=best.parameters + jnp.where(given_up, 0.0, step),
            promised=change @ (2 * best.target - change),
            length=jnp.linalg.norm(scale * step),
            radius=radius,
            scale=scale,
            steps=steps,
            done=arrived | given_up,
        )

    zero, vector, matrix = jnp.zeros(()), jnp.zeros_like(start), jnp.zeros(2 * start.shape)
    blank = Local(start, zero, matrix, vector), Axes(matrix, matrix, vector), jnp.zeros(shape)
    first = TrustRegion(*blank, start, zero, zero, zero, vector, jnp.array(0), jnp.array(False))
    return lax.while_loop(lambda search: ~search.done, advance, first)


def _scale(local: Local, sizes: Array) -> Array:
    """Return one over a long step (P,): a parameter's size or, at 0, what explains the data."""
    reach = (jnp.sqrt(local.chi2) + 1) / jnp.where(sizes > 0, sizes, 1.0)
    size = jnp.abs(local.parameters)
    return 1 / jnp.where(
        size > 1e-6 * reach, size, jnp.where(size > 0, jnp.minimum(reach, 1), reach)
    )


def _next_radius(radius: Array, length: Array, quality: Array) -> Array:
    """Resize the region by the gain ratio ``quality``: actual over predicted fall of χ²."""
    growth = jnp.where(jnp.abs(quality - 1) < 1e-6, 100.0, jnp.where(quality > 0.75, 2.0, 0.0))
    return jnp.where(quality > 0.25, jnp.maximum(radius, growth * length), length / 4)


def _step(triangle: Array, target: Array, axes: Axes, scale: Array, radius: Array) -> Array:
    """Find the step (P,) that lowers χ² most, with ``|scale * step|`` up to about ``radius``."""
    whole = axes.steps @ axes.ahead
    if len(target) == 1:
        return jnp.clip(whole, -radius / scale, radius / scale)
    within = jnp.linalg.norm(scale * whole) <= radius
    return lax.cond(within, lambda: whole, lambda: _damped_step(triangle, target, scale, radius))


def _damped_step(triangle: Array, target: Array, scale: Array, radius: Array) -> Array:
    """Find the Levenberg-Marquardt step of that length, by bisection in the damping's logarithm."""
    left, singular, right = jnp.linalg.svd(triangle / scale)
    pull = singular * (target @ left)

    def damped(log_damping: Array) -> Array:
        return pull / (singular**2 + jnp.exp(log_damping))

    def halve(count: int, upper: Array) -> Array:
        lower = upper - 64.0 / 2.0**count
        return jnp.where(jnp.linalg.norm(damped(lower)) < radius, lower, upper)

    # The length falls as the damping grows, and this much is surely enough.
    enough = jnp.log(jnp.linalg.norm(pull) / radius + 1e-300)
    return damped(lax.fori_loop(0, 14, halve, enough)) @ right / scale
