"""Estimators and posteriors behind one interface: a batch of pseudo-experiments in, answers out."""

import dataclasses
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.core.compiling import run_once
from bayes_sf.core.estimate import Estimate, Status
from bayes_sf.core.problem import Problem
from bayes_sf.core.types import Numbers, PyTree
from bayes_sf.estimators.registry import METHODS
from bayes_sf.studies.derived import Derived, Measurement, pulls_among
from bayes_sf.studies.ratios import RatioPulls, Ratios
from bayes_sf.studies.toys import Experiment

if TYPE_CHECKING:
    from bayes_sf.bayes.priors.prior import Grid, Prior
    from bayes_sf.bayes.samplers.sampling import Plan


class Truth(NamedTuple):
    values: Numbers
    """(B, K)"""
    ratios: Ratios | None = None
    """The ratios whose intervals are to be judged."""
    derived: Derived | None = None


class Answers(NamedTuple):
    """The last axis runs over the pseudo-experiments. A failed cell holds NaN."""

    values: Array
    errors: Array
    chi2: Array
    trouble: Array
    """Whether an optimizer stopped short, or a draw diverged."""
    pulls: Array | None = None
    """How many σ the truth lies from the centre, if not (value − truth) / error."""
    ratios: RatioPulls | None = None
    derived: Measurement | None = None


class Method(Hashable, Protocol):
    """What `compare` runs. ``extra`` holds whatever arrays the method needs beside the values."""

    def __call__(
        self, experiment: Experiment, extra: PyTree, truth: Truth, toys: Array, values: Array, /
    ) -> Answers:
        """The answers for the pseudo-experiments numbered ``toys`` (T,), with ``values`` (N, T)."""

    @property
    def built_in(self) -> bool:
        """Whether no function of the user's takes part, so that the hash identifies the code."""


@dataclass(frozen=True)
class Estimator:
    solve: Callable[..., Estimate]
    settings: tuple[tuple[str, Hashable], ...] = ()

    def estimate(self, problem: Problem) -> Estimate:
        return self.solve(problem, **dict(self.settings))

    def once(self, problem: Problem) -> Estimate:
        """`estimate` in NumPy arrays, for a program that runs only once."""
        if self.built_in:
            return run_once(self.solve, problem, **dict(self.settings))
        return jax.device_get(self.estimate(problem))

    @property
    def built_in(self) -> bool:
        """Whether no function of the user's takes part."""
        plain = all(isinstance(leaf, str | int | float) for leaf in jax.tree.leaves(self.settings))
        return plain and self.solve in METHODS.values()

    def __call__(
        self,
        experiment: Experiment,
        fixed: Estimate | None,
        truth: Truth,
        toys: Array,
        values: Array,
    ) -> Answers:
        """``fixed`` is the estimate of the true means, if its weights hold for every draw."""
        if fixed is not None:
            return _projected(experiment.problem, fixed, truth, values)

        def one(value: Array) -> Answers:
            # Unscreened, the work on the noise is the same for all draws, and is done once.
            problem = dataclasses.replace(experiment.measured(value), finite=True)
            fit = self.estimate(problem)
            trouble = (fit.status == Status.NOT_CONVERGED).any()
            of_ratios = fieller(truth, fit, fit.values)
            derived = None if truth.derived is None else truth.derived.of_estimate(problem, fit)
            return Answers(fit.values, fit.errors, fit.chi2, trouble, None, of_ratios, derived)

        return jax.vmap(one, in_axes=1, out_axes=-1)(values)


def fieller(truth: Truth, fit: Estimate, values: Array) -> RatioPulls | None:
    if truth.ratios is None:
        return None
    return truth.ratios.fieller(truth.values, values, fit.parts.within_cells())


def _projected(problem: Problem, fixed: Estimate, truth: Truth, values: Array) -> Answers:
    values = values - problem.offset[:, None]
    result = fixed.projector.apply(values)
    functions = range(problem.shape[1])
    mean = sum(problem.design[:, k, None] * result[problem.cell, k] for k in functions)
    chi2 = (1 / problem.error**2) @ (values - mean) ** 2
    of_ratios = jax.vmap(lambda one: fieller(truth, fixed, one), -1, -1)(result)
    derived = None
    if (known := truth.derived) is not None:
        # With fixed weights, the numbers are linear in the values and their errors are fixed too.
        errors = known.of_estimate(problem, fixed).errors[:, None]
        found = jax.vmap(known.function, -1, -1)(result.reshape(-1, result.shape[-1]))
        derived = Measurement(found, errors, (found - known.truth[:, None]) / errors)
    errors, trouble = fixed.errors[..., None], jnp.zeros(1, bool)
    return Answers(result, errors, chi2, trouble, None, of_ratios, derived)


@dataclass(frozen=True)
class Posterior:
    prior: "Prior"
    likelihood: str
    nu: float
    plan: "Plan"
    as_printed: bool
    """Whether multiplicative sources are scaled to the data."""

    @property
    def built_in(self) -> bool:
        return self.prior.built_in

    def __call__(
        self, experiment: Experiment, grid: "Grid", truth: Truth, toys: Array, values: Array
    ) -> Answers:
        from bayes_sf.bayes import density
        from bayes_sf.bayes.samplers import coordinates, sampling

        no_chi2, ratios, known = jnp.array(jnp.nan), truth.ratios, truth.derived

        def one(value: Array, key: Array) -> Answers:
            problem = experiment.measured(value)
            problem = problem.scaled_to(value) if self.as_printed else problem
            # The prior is scaled to each draw, as it would be to real data, not to the truth.
            noise = (self.likelihood, self.nu, experiment.exposure)
            model = density.build(problem, grid, self.prior, *noise)
            if self.plan.exact:
                mean, blocks = coordinates.gaussian_moments(model, coordinates.whiten(model))
                sd = jnp.sqrt(blocks.diagonal(axis1=1, axis2=2))
                of_ratios = (
                    None if ratios is None else ratios.of_gaussian(truth.values, mean, blocks)
                )
                derived = None
                if known is not None and known.local:
                    derived = known.of_blocks(mean, blocks)
                elif known is not None:
                    # The blocks lack the correlations between cells, which the draws have.
                    draws = sampling.single_chain(model, key, self.plan)[0]
                    derived = known.of_draws(draws - draws.mean(axis=0) + mean)
                return Answers(mean, sd, no_chi2, jnp.array(False), None, of_ratios, derived)
            draws, diverged = sampling.single_chain(model, key, self.plan)
            pulls, derived = (
                pulls_among(draws, truth.values),
                None if known is None else known.of_draws(draws),
            )
            sd = draws.std(axis=0, ddof=1)
            of_ratios = None if ratios is None else ratios.of_draws(truth.values, draws)
            return Answers(draws.mean(axis=0), sd, no_chi2, diverged, pulls, of_ratios, derived)

        answers = lax.map(lambda pair: one(*pair), (values.T, experiment.keys(toys, 1)))
        return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), answers)
