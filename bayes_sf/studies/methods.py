"""Estimators and posteriors behind one interface: a batch of pseudo-experiments in, answers out.

A user's method as fits and studies run it.

JAX keys compiled code on a function's identity, so it would go on serving the old code after a
change in a global, a closure or an array that the function reads. So each call is a fresh `jit`.
If nothing has changed, JAX's persistent cache has the program.

Whether the interval of a ratio of functions, such as R, holds the truth.

Pseudo-experiments with common values or forms.

The P parameters ride along as P further cells, each of whose K functions is that parameter. They
then get every statistic that a cell gets.
"""

import dataclasses
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri, owens_t

from bayes_sf.array_checks import Numbers, PyTree
from bayes_sf.compiling import run_once
from bayes_sf.estimators import METHODS
from bayes_sf.estimators.estimate import Estimate, Status
from bayes_sf.estimators.forms import Constraints, fit_constrained, sigmas_from
from bayes_sf.estimators.own import OwnMethod, as_estimate, linearize
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError
from bayes_sf.studies.derived import Derived, Measurement, pulls_among
from bayes_sf.studies.toys import Experiment

if TYPE_CHECKING:
    from bayes_sf.bayes.priors.prior import Grid, Prior
    from bayes_sf.bayes.samplers.plans import Plan


class RatioPulls(NamedTuple):
    """One pseudo-experiment's intervals, for Q ratios in B cells."""

    pulls: Array
    """(B, Q) the interval of z standard deviations holds the truth if |pull| ≤ z."""
    unbounded: Array
    """(B, Q) whether the 68 % interval reaches infinity."""


class Ratios(NamedTuple):
    """Q ratios ``r = (n · θ) / (d · θ)`` in each cell. Where d is zero, the denominator is 1.

    A root's interval holds the truth just when its square's does, so the square stands for it.
    """

    numerator: Numbers
    """(B, Q, K)"""
    denominator: Numbers
    """(B, Q, K)"""

    def at(self, values: Numbers) -> Numbers:
        """(..., B, Q) for functions (..., B, K), after which there may be rows of parameters."""
        values = values[..., : len(self.numerator), :]
        return _combine(self.numerator, values) / (_combine(self.denominator, values) + self._whole)

    def fieller(self, truth: Numbers, values: Array, blocks: Array) -> RatioPulls:
        """For estimates (B, K) with the covariance ``blocks`` (B, K, K) within cells.

        Fieller's set holds r exactly when ``(n − r d) · θ`` is compatible with zero. It is
        unbounded when the denominator is.
        """
        pulls = self._pulls(truth, values, blocks)
        return RatioPulls(pulls, jnp.abs(_significance(self.denominator, values, blocks)) <= 1)

    def of_draws(self, truth: Numbers, draws: Array) -> RatioPulls:
        """For the central quantiles of posterior draws (D, B, K)."""
        pulls = pulls_among(jnp.asarray(self.at(draws)), self.at(truth))
        return RatioPulls(pulls, jnp.zeros(pulls.shape, bool))

    def of_gaussian(self, truth: Numbers, mean: Array, blocks: Array) -> RatioPulls:
        """For the central quantiles of a Gaussian posterior, without drawing from it.

        The ratio lies below r where ``(n − r d) · θ`` and ``d · θ`` differ in sign. For two normal
        variables, Owen's T gives the chance of that.
        """
        contrast = self._contrast(truth)
        h = self._pulls(truth, mean, blocks)
        k = _significance(self.denominator, mean, blocks)
        variances = _product(contrast, contrast, blocks)
        variances *= _product(self.denominator, self.denominator, blocks)
        rho = _product(contrast, self.denominator, blocks) / jnp.sqrt(variances)
        across = jnp.sqrt(jnp.maximum(1 - rho**2, 1e-30))
        first = owens_t(h, (k - rho * h) / (h * across))
        second = owens_t(k, (h - rho * k) / (k * across))
        below = jnp.clip(2 * (first + second) + (h * k < 0), 1e-300, 1 - 1e-16)
        return RatioPulls(jnp.where(self._whole, h, -ndtri(below)), jnp.zeros(below.shape, bool))

    @property
    def _whole(self) -> Numbers:
        """(B, Q) where there is no denominator."""
        return (self.denominator == 0).all(axis=-1)

    def _pulls(self, truth: Numbers, values: Array, blocks: Array) -> Array:
        contrast = self._contrast(truth)
        distance = _combine(contrast, values) - self._whole * self.at(truth)
        return jnp.divide(distance, jnp.sqrt(_product(contrast, contrast, blocks)))

    def _contrast(self, truth: Numbers) -> Numbers:
        return self.numerator - self.at(truth)[..., None] * self.denominator


def _combine(coefficients: Numbers, values: Numbers) -> Numbers:
    terms = [coefficients[..., k] * values[..., k, None] for k in range(values.shape[-1])]
    return sum(terms[1:], terms[0])


def _product(left: Numbers, right: Numbers, blocks: Array) -> Array:
    """(B, Q) the covariance of two combinations."""
    return jnp.sum(left[..., None] * blocks[:, None] * right[:, :, None], axis=(-1, -2))


def _significance(coefficients: Numbers, values: Array, blocks: Array) -> Array:
    error = jnp.sqrt(_product(coefficients, coefficients, blocks))
    return jnp.divide(_combine(coefficients, values), error)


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
        from bayes_sf.bayes.samplers import coordinates
        from bayes_sf.bayes.samplers import sampling as sampling_module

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
                    draws = sampling_module.single_chain(model, key, self.plan)[0]
                    derived = known.of_draws(draws - draws.mean(axis=0) + mean)
                return Answers(mean, sd, no_chi2, jnp.array(False), None, of_ratios, derived)
            draws, diverged = sampling_module.single_chain(model, key, self.plan)
            pulls, derived = (
                pulls_among(draws, truth.values),
                None if known is None else known.of_draws(draws),
            )
            sd = draws.std(axis=0, ddof=1)
            of_ratios = None if ratios is None else ratios.of_draws(truth.values, draws)
            return Answers(draws.mean(axis=0), sd, no_chi2, diverged, pulls, of_ratios, derived)

        answers = lax.map(lambda pair: one(*pair), (values.T, experiment.keys(toys, 1)))
        return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), answers)


@dataclass(frozen=True, eq=False)
class Compiled:
    """`as_estimate` of a user's method, as one program."""

    method: OwnMethod

    def __call__(self, problem: Problem, *, error_scale: str = "fit") -> Estimate:
        return jax.jit(partial(as_estimate, self.method, error_scale=error_scale))(problem)

    def tangent(self, problem: Problem) -> tuple[Estimate, str]:
        """The estimate with the Jacobian as its projector, and how its errors were found."""
        problem = dataclasses.replace(problem, finite=True)
        estimate = jax.device_get(self(problem))
        if (origin := estimate.errors_from) == "estimate":
            # Where there is no Jacobian to be had, the method's own projector stands.
            with suppress(InputError):
                jacobian = jax.device_get(jax.jit(partial(linearize, self.method))(problem))
                estimate = dataclasses.replace(estimate, projector=jacobian)
        return dataclasses.replace(estimate, errors_from="jacobian"), origin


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
