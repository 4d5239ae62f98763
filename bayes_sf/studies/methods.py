"""Estimators and posteriors behind one interface: a batch of pseudo-experiments in, answers out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from bayes_sf.core.estimate import Estimate, Status
from bayes_sf.core.problem import Problem
from bayes_sf.studies.toys import Experiment

if TYPE_CHECKING:
    from bayes_sf.bayes.priors.prior import Prior
    from bayes_sf.bayes.sampling import Plan


class Answers(NamedTuple):
    """The last axis runs over the pseudo-experiments. A failed cell holds NaN."""

    values: Array
    errors: Array
    chi2: Array
    trouble: Array
    """Whether an optimizer stopped short, or a draw diverged."""
    pulls: Array | None = None
    """How many σ the truth lies from the centre, if not (value − truth) / error."""


@dataclass(frozen=True)
class Estimator:
    solve: Callable[..., Estimate]
    settings: tuple[tuple[str, Any], ...] = ()

    def estimate(self, problem: Problem) -> Estimate:
        return self.solve(problem, **dict(self.settings))

    def __call__(
        self, experiment: Experiment, fixed: Any, truth: Array, toys: Array, values: Array
    ) -> Answers:
        """``fixed`` is the estimate of the true means, if its weights hold for every draw."""
        if fixed is not None:
            return _projected(experiment.problem, fixed, values)

        def one(value: Array) -> Answers:
            fit = self.estimate(experiment.measured(value))
            trouble = (fit.status == Status.NOT_CONVERGED).any()
            return Answers(fit.values, fit.errors, fit.chi2, trouble)

        return jax.vmap(one, in_axes=1, out_axes=-1)(values)


def _projected(problem: Problem, fixed: Estimate, values: Array) -> Answers:
    values = values - problem.offset[:, None]
    result = fixed.projector.apply(values)
    functions = range(problem.shape[1])
    mean = sum(problem.design[:, k, None] * result[problem.cell, k] for k in functions)
    chi2 = (1 / problem.error**2) @ (values - mean) ** 2
    return Answers(result, fixed.errors[..., None], chi2, jnp.zeros(1, bool))


@dataclass(frozen=True)
class Posterior:
    prior: "Prior"
    likelihood: str
    nu: float
    plan: "Plan"
    as_printed: bool
    """Whether multiplicative sources are scaled to the data."""

    def __call__(
        self, experiment: Experiment, grid: Any, truth: Array, toys: Array, values: Array
    ) -> Answers:
        from bayes_sf.bayes import coordinates, density, sampling

        def one(value: Array, key: Array) -> Answers:
            problem = experiment.measured(value)
            problem = problem.scaled_to(value) if self.as_printed else problem
            # The prior is scaled to each draw, as it would be to real data, not to the truth.
            noise = (self.likelihood, self.nu, experiment.exposure)
            model = density.build(problem, grid, self.prior, *noise)
            if self.plan.exact:
                mean, sd = coordinates.gaussian_moments(model, coordinates.whiten(model))
                return Answers(mean, sd, jnp.array(jnp.nan), jnp.array(False))
            draws, diverged = sampling.single_chain(model, key, self.plan)
            above = (jnp.sum(draws > truth, axis=0) + 0.5) / (len(draws) + 1)
            sd = draws.std(axis=0, ddof=1)
            return Answers(draws.mean(axis=0), sd, jnp.array(jnp.nan), diverged, ndtri(above))

        answers = lax.map(lambda pair: one(*pair), (values.T, experiment.keys(toys, 1)))
        return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), answers)
