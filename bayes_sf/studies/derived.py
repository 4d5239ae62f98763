"""Each pseudo-experiment, carried through the function that gives a result's further numbers."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from bayes_sf.array_checks import Numbers
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.forms import Traced
from bayes_sf.estimators.problem import Problem


class Measurement(NamedTuple):
    """(M,) each. The interval of z standard deviations holds the truth if |pull| ≤ z."""

    values: Array
    errors: Array
    pulls: Array


def pulls_among(draws: Array, truth: Numbers) -> Array:
    """The truth's place among the draws (D, ...), as a normal quantile."""
    return ndtri((jnp.sum(draws > truth, axis=0) + 0.5) / (len(draws) + 1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Derived:
    """M numbers that follow from the functions and the P parameters."""

    function: Traced
    """From (B K + P,), the functions cell by cell and then the parameters, to (M,)."""
    truth: Numbers
    local: bool = field(metadata={"static": True})
    """Whether the numbers are (Q, B), and each follows from its own cell alone."""
    doubt: Numbers | None = None
    """(M,) a further error that each reports, such as the grid error of an integral."""

    def reported(self, found: Measurement) -> Measurement:
        """(M, pseudo-experiments) with the `doubt` in the errors and in the pulls."""
        if self.doubt is None:
            return found
        errors = jnp.hypot(found.errors, self.doubt[:, None])
        shrinks = jnp.where(self.doubt[:, None] > 0, found.errors / errors, 1.0)
        return Measurement(found.values, errors, found.pulls * shrinks)

    def of_blocks(self, values: Array, blocks: Array) -> Measurement:
        """If it is `local`: for values (B, K) with the covariance (B, K, K) within cells."""
        found, push = jax.linearize(self.function, values.ravel())
        count, size = values.shape
        slopes = jax.vmap(push)(jnp.tile(jnp.eye(size), count)).reshape(size, -1, count)
        variance = jnp.einsum("kqb,bkl,lqb->qb", slopes, blocks, slopes)
        return self._gaussian(found, variance.ravel())

    def of_estimate(
        self,
        problem: Problem,
        fit: Estimate,
        parameters: Array | None = None,
        weights: Array | None = None,
    ) -> Measurement:
        """``weights`` (P, N) is the projector of the ``parameters``."""
        if self.local:
            return self.of_blocks(fit.values, fit.parts.within_cells())
        given = fit.values.ravel() if parameters is None else jnp.append(fit.values, parameters)
        jacobian, projector = jax.jacrev(self.function)(given), fit.projector
        if fit.errors_from:
            # The errors of a user's method need not be those of its projector.
            variance = jnp.sum(jacobian @ fit.parts.matrix() * jacobian, axis=1)
            return self._gaussian(self.function(given), variance)
        of_cells = jacobian[:, : fit.values.size].reshape(-1, *fit.values.shape)
        on_points = jnp.sum(of_cells[:, problem.cell] * projector.weights, axis=-1)
        if projector.gain is not None and projector.probe is not None:
            through = jnp.tensordot(of_cells, projector.gain, 2) @ projector.probe.T
            on_points = on_points.at[:, projector.rows].add(through)
        if weights is not None:
            on_points += jacobian[:, fit.values.size :] @ weights
        variance = on_points**2 @ problem.error**2
        variance += jnp.sum((on_points @ problem.scaled_to(fit.source_scale).sources) ** 2, axis=1)
        if problem.covariance is not None:
            variance += jnp.sum(on_points @ problem.covariance * on_points, axis=1)
        return self._gaussian(self.function(given), variance)

    def of_draws(self, functions: Array, parameters: Array | None = None) -> Measurement:
        """For draws (D, B, K) and (D, P)."""
        given = functions.reshape(len(functions), -1)
        given = given if parameters is None or self.local else jnp.hstack([given, parameters])
        draws = jax.vmap(self.function)(given)
        return Measurement(draws.mean(0), draws.std(0, ddof=1), pulls_among(draws, self.truth))

    def _gaussian(self, values: Array, variance: Array) -> Measurement:
        errors = jnp.sqrt(variance)
        return Measurement(values, errors, (values - self.truth) / errors)
