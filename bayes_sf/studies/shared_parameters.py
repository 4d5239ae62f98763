"""Pseudo-experiments with common values or forms.

The P parameters ride along as P further cells, each of whose K functions is that parameter. They
then get every statistic that a cell gets.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.array_checks import Numbers
from bayes_sf.estimators.forms.constraints import Constraints, fit_constrained, sigmas_from
from bayes_sf.estimators.problem import Problem
from bayes_sf.studies.derived import pulls_among
from bayes_sf.studies.methods import Answers, Truth, fieller
from bayes_sf.studies.toys import Experiment

if TYPE_CHECKING:
    from bayes_sf.bayes.samplers.plans import Plan


def with_parameters(cells: Numbers, parameters: Numbers) -> Array:
    """(..., B + P, K) from (..., B, K) and (..., P)."""
    repeated = jnp.broadcast_to(parameters[..., None], (*parameters.shape, cells.shape[-1]))
    return jnp.concatenate([cells, repeated], axis=-2)


class Sampling(NamedTuple):
    flat: bool
    """Whether the prior of the parameters is flat, and not normal."""
    likelihood: str
    nu: float
    plan: "Plan"


@dataclass(frozen=True)
class SharedMethod:
    """The χ² fit or, with ``sampling``, the posterior. ``constraints.start`` must be the truth."""

    error_scale: str
    sampling: Sampling | None = None

    built_in = True
    """A user's form is among the constraints, which are an argument."""

    def __call__(
        self,
        experiment: Experiment,
        constraints: Constraints,
        truth: Truth,
        toys: Array,
        values: Array,
    ) -> Answers:
        if (sampling := self.sampling) is None:
            return jax.vmap(lambda v: self._fit(experiment.measured(v), constraints, truth), 1, -1)(
                values
            )

        def one(pair: tuple[Array, Array]) -> Answers:
            return self._sample(sampling, experiment, constraints, truth, *pair)

        answers = lax.map(one, (values.T, experiment.keys(toys, 1)))
        return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), answers)

    def _fit(self, problem: Problem, constraints: Constraints, truth: Truth) -> Answers:
        """A parameter's interval is that of the profile."""
        fit = fit_constrained(problem, constraints, error_scale=self.error_scale)
        assert fit.parameters is not None
        assert fit.parameter_covariance is not None
        reported = jnp.asarray(constraints.reported(fit.parameters))
        stretch = constraints.stretch(fit.parameters)
        errors = jnp.sqrt(fit.parameter_covariance.diagonal()) * stretch
        weights = fit.details["weights"] * stretch[:, None]
        derived = truth.derived
        pulls = (fit.values - truth.values[: len(fit.values)]) / fit.errors
        return Answers(
            values=with_parameters(fit.values, reported),
            errors=with_parameters(fit.errors, errors),
            chi2=fit.chi2,
            trouble=fit.status.any(),
            pulls=with_parameters(
                pulls, sigmas_from(problem, constraints, fit, jnp.asarray(constraints.start))
            ),
            ratios=fieller(truth, fit, fit.values),
            derived=None
            if derived is None
            else derived.of_estimate(problem, fit, reported, weights),
        )

    def _sample(
        self,
        sampling: Sampling,
        experiment: Experiment,
        constraints: Constraints,
        truth: Truth,
        value: Array,
        key: Array,
    ) -> Answers:
        from bayes_sf.bayes.priors.prior import Grid
        from bayes_sf.bayes.samplers.sampling import single_chain_sites
        from bayes_sf.bayes.shared_model import build_shared

        problem = experiment.measured(value)
        problem = problem.scaled_to(value) if self.error_scale == "data" else problem
        # The prior is scaled to each draw, as it would be to real data, not to the truth.
        fit = fit_constrained(problem, constraints, error_scale=self.error_scale)
        flat, likelihood, nu, plan = sampling
        model = build_shared(
            problem, Grid(()), constraints, fit, experiment.exposure, flat, likelihood, nu
        )
        sites, diverged = single_chain_sites(model, key, plan)
        derived = truth.derived
        draws = with_parameters(sites["functions"], sites["parameters"])
        return Answers(
            values=draws.mean(axis=0),
            errors=draws.std(axis=0, ddof=1),
            chi2=jnp.array(jnp.nan),
            trouble=diverged | fit.status.any(),
            pulls=pulls_among(draws, truth.values),
            ratios=truth.ratios and truth.ratios.of_draws(truth.values, draws),
            derived=None
            if derived is None
            else derived.of_draws(sites["functions"], sites["parameters"]),
        )
