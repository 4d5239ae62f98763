"""The truth of a study, and how far from it the answer to one pseudo-experiment lies.

A study follows three kinds of number: the functions themselves, ratios of functions such as R, and
derived numbers such as F1 or an integral. For each, a `Truth` turns an estimate or a posterior into
a pull: the interval of z standard deviations holds the truth exactly if |pull| ≤ z. Counting pulls
then gives the coverage. All of this is JAX, since it runs inside the compiled loop of `comparison`.

The P shared parameters of ``--common`` and ``--form`` are appended to the B cells as P further
rows, so that they get every statistic that a cell gets.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri, owens_t

from bayes_sf.array_checks import Numbers
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.forms import Traced
from bayes_sf.estimators.problem import Problem

Answers = dict[str, Array]
"""One method's answers, by name.

``values`` and ``errors`` are (B + P, K), and ``derived_values`` and ``derived_errors`` are (M,).
``pulls`` and ``derived_pulls`` are there only if they are not (value − truth) / error.
``ratio_pulls`` and ``ratio_unbounded`` are (B, Q). A failed cell holds NaN.
"""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Truth:
    """The true functions, with the Q ratios in each cell and the M numbers that follow from them.

    Attributes:
        values: (B + P, K) the functions θ, `with_parameters`.
        numerator, denominator: (B, Q, K) the coefficients of the ratios r = (n · θ) / (d · θ).
            Where d is zero the denominator is 1. A square root is represented by its square, since
            their intervals hold the truth in the same pseudo-experiments.
        derive: From (B K + P,), the functions cell by cell and then the parameters, to (M,).
        derived: (M,) the true values of those numbers.
        grid_errors: (M,) what an integral adds to its error for interpolating between the cells.
        local: Whether each derived number follows from one cell alone. They are then ordered by
            quantity and within that by cell, and ``derive`` takes no parameters.
    """

    values: Numbers
    numerator: Numbers
    denominator: Numbers
    derive: Traced | None
    derived: Numbers
    grid_errors: Numbers
    local: bool = field(metadata={"static": True})

    def ratios(self, values: Numbers) -> Numbers:
        """Compute the ratios (..., B, Q) of functions (..., B + P, K)."""
        values, no_denominator = values[..., : len(self.numerator), :], ~self.denominator.any(-1)
        return _dot(self.numerator, values) / (_dot(self.denominator, values) + no_denominator)

    def derived_from(self, values: Numbers) -> Array:
        """Compute the derived numbers (M,) of functions (B + P, K)."""
        assert self.derive is not None
        cells, parameters = values[: len(self.numerator)], values[len(self.numerator) :, 0]
        return self.derive(jnp.ravel(cells) if self.local else jnp.append(cells, parameters))

    def of_estimate(
        self, problem: Problem, fit: Estimate, values: Array, weights: Array | None = None
    ) -> Answers:
        """Judge the ratios and the derived numbers of an estimate with these ``values`` (B + P, K).

        A ratio has Fieller's interval (J. R. Stat. Soc. B 16 (1954) 175), which is unbounded if
        the denominator is compatible with zero. The errors are those of ``fit``, and ``weights``
        (P, N) is the projector of its parameters.
        """
        cells, blocks, found = len(fit.values), fit.parts.within_cells(), {}
        if self.numerator.size:
            pulls, significance, _ = self._fieller(values[:cells], blocks)
            found = {"ratio_pulls": pulls, "ratio_unbounded": jnp.abs(significance) <= 1}
        if self.derive is None:
            return found
        at = jnp.concatenate([fit.values, values[cells:]])
        if self.local:
            return found | self._derived(values, self._variance_in_cells(at, blocks))
        slopes = jax.jacrev(self.derived_from)(at)
        return found | self._derived(values, _variance(slopes, problem, fit, weights))

    def of_draws(self, draws: Array) -> Answers:
        """Judge a posterior by its draws (D, B + P, K). Its intervals are central quantiles."""
        found = _moments(draws, self.values, "") | self._derived_of_draws(draws)
        if self.numerator.size:
            found["ratio_pulls"] = _rank_as_pull(self.ratios(draws), self.ratios(self.values))
        return found

    def of_gaussian(self, mean: Array, blocks: Array, draw: Callable[[], Array]) -> Answers:
        """Judge a Gaussian posterior by its mean (B, K) and its covariance (B, K, K) within cells.

        A ratio lies below its truth r where (n − r d) · θ and d · θ differ in sign. For two normal
        variables that probability follows from Owen's T function (Ann. Math. Stat. 27 (1956) 1075).
        Only derived numbers that join cells need the draws (D, B, K) that ``draw`` makes.
        """
        found = {"values": mean, "errors": jnp.sqrt(blocks.diagonal(axis1=1, axis2=2))}
        if self.numerator.size:
            h, k, rho = self._fieller(mean, blocks)
            across = jnp.sqrt(jnp.maximum(1 - rho**2, 1e-30))
            owen = owens_t(h, (k - rho * h) / (h * across))
            owen += owens_t(k, (h - rho * k) / (k * across))
            below = jnp.clip(2 * owen + (h * k < 0), 1e-300, 1 - 1e-16)
            found["ratio_pulls"] = jnp.where(self.denominator.any(-1), -ndtri(below), h)
        if self.derive is None:
            return found
        if self.local:
            return found | self._derived(mean, self._variance_in_cells(mean, blocks))
        draws = draw()
        return found | self._derived_of_draws(draws - draws.mean(axis=0) + mean)

    def _fieller(self, values: Array, blocks: Array) -> tuple[Array, Array, Array]:
        """Return (n − r d) · θ and d · θ in standard deviations, and their correlation: (B, Q).

        Here r is the true ratio, so the first is the pull of Fieller's interval.
        """

        def covariance(left: Numbers, right: Numbers) -> Array:
            return jnp.sum(left[..., None] * blocks[:, None] * right[:, :, None], axis=(-1, -2))

        true, below = self.ratios(self.values), self.denominator
        contrast = self.numerator - true[..., None] * below
        distance = _dot(contrast, values) - ~below.any(-1) * true
        first, second = (jnp.sqrt(covariance(each, each)) for each in (contrast, below))
        correlation = covariance(contrast, below) / (first * second)
        return jnp.divide(distance, first), jnp.divide(_dot(below, values), second), correlation

    def _variance_in_cells(self, values: Array, blocks: Array) -> Array:
        """Propagate the covariance (B, K, K) within cells to derived numbers that are `local`.

        No cell depends on another, so one step in a function of all cells gives every slope.
        """
        cells, size, _ = blocks.shape
        steps = jnp.tile(jnp.eye(size), cells).reshape(size, cells, size)
        slopes = jax.vmap(jax.linearize(self.derived_from, values[:cells])[1])(steps)
        slopes = slopes.reshape(size, -1, cells)
        return jnp.einsum("kqb,bkl,lqb->qb", slopes, blocks, slopes).ravel()

    def _derived(self, values: Array, variance: Array) -> Answers:
        errors = jnp.sqrt(variance + self.grid_errors**2)
        return {"derived_values": self.derived_from(values), "derived_errors": errors}

    def _derived_of_draws(self, draws: Array) -> Answers:
        """Judge the derived numbers of draws. A grid error widens the interval about its centre."""
        if self.derive is None:
            return {}
        found = _moments(jax.vmap(self.derived_from)(draws), self.derived, "derived_")
        errors = jnp.hypot(found["derived_errors"], self.grid_errors)
        shrink = jnp.where(self.grid_errors > 0, found["derived_errors"] / errors, 1.0)
        return found | {"derived_errors": errors, "derived_pulls": found["derived_pulls"] * shrink}


def with_parameters(cells: Numbers, parameters: Numbers) -> Array:
    """Join (..., B, K) and (..., P) to (..., B + P, K). A parameter fills the whole of its row."""
    repeated = jnp.broadcast_to(parameters[..., None], (*parameters.shape, cells.shape[-1]))
    return jnp.concatenate([cells, repeated], axis=-2)


def _variance(slopes: Array, problem: Problem, fit: Estimate, weights: Array | None) -> Array:
    """Return the variance (M,) of numbers with the Jacobian J, (M, B + P, K): diag(J P D Pᵀ Jᵀ).

    P is the projector and D the covariance of the points. `results.linear` does this for one
    result, with sparse matrices that a compiled loop cannot use.
    """
    (of_cells, of_parameters), projector = jnp.split(slopes, [len(fit.values)], 1), fit.projector
    if fit.errors_from:
        # The errors of a user's method need not be those of its projector.
        flat = of_cells.reshape(len(slopes), -1)
        return jnp.sum(flat @ fit.parts.matrix() * flat, axis=1)
    on_points = jnp.sum(of_cells[:, problem.cell] * projector.weights, axis=-1)
    if projector.gain is not None and projector.probe is not None:
        through = jnp.tensordot(of_cells, projector.gain, 2) @ projector.probe.T
        on_points = on_points.at[:, projector.rows].add(through)
    if weights is not None:
        on_points += of_parameters[..., 0] @ weights
    variance = on_points**2 @ problem.error**2
    variance += jnp.sum((on_points @ problem.scaled_to(fit.source_scale).sources) ** 2, axis=1)
    if problem.covariance is not None:
        variance += jnp.sum(on_points @ problem.covariance * on_points, axis=1)
    return variance


def _moments(draws: Array, truth: Numbers, prefix: str) -> Answers:
    found = {"values": draws.mean(axis=0), "errors": draws.std(axis=0, ddof=1)}
    return {prefix + k: v for k, v in (found | {"pulls": _rank_as_pull(draws, truth)}).items()}


def _rank_as_pull(draws: Numbers, truth: Numbers) -> Array:
    """Return the rank of the truth among the draws (D, ...) as a quantile of the normal."""
    return ndtri((jnp.sum(draws > truth, axis=0) + 0.5) / (len(draws) + 1))


def _dot(coefficients: Numbers, values: Numbers) -> Numbers:
    """Contract (B, Q, K) with (..., B, K). Written out, the short sum fuses with its neighbours."""
    terms = [coefficients[..., k] * values[..., k, None] for k in range(values.shape[-1])]
    return sum(terms[1:], terms[0])
