"""Several methods on the same pseudo-experiments: the compiled loop of ``compare``.

`compare_batch` draws a batch, runs each method on it, and returns what each pseudo-experiment adds
to the sums of deviations from the truth, of their squares, and of intervals that hold the truth.
`parallel.accumulate` adds those up, and `comparison_tables` turns the sums into bias, spread and
coverage.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from bayes_sf.array_checks import Numbers
from bayes_sf.estimators.estimate import Estimate, Status
from bayes_sf.estimators.forms import Constraints, fit_constrained, sigmas_from
from bayes_sf.estimators.problem import Problem
from bayes_sf.studies.methods import BAYES, Method
from bayes_sf.studies.parallel import Terms, one_by_one
from bayes_sf.studies.toys import Experiment
from bayes_sf.studies.truth import Answers, Truth, with_parameters

Z95 = 1.959963984540054
"""The 68 % interval is ±1σ, which holds 68.27 %; the 95 % one is ±1.96σ."""


def compare_batch(
    constants: tuple[Experiment, Truth, Sequence[Method]], toys: Array
) -> tuple[Terms, Terms]:
    """Run every method on the pseudo-experiments numbered ``toys`` (T,).

    Returns the terms (..., T) to sum, and the estimates to keep. Each name starts with the index of
    its method. Checkpoints store the sums under these names, which must therefore not change.
    """
    experiment, truth, methods = constants
    # The barrier keeps XLA from drawing the values anew for each use.
    values = lax.optimization_barrier(experiment.draw(toys))
    summed: Terms = {}
    kept = {}
    for i, method in enumerate(methods):
        if method.kind == BAYES:
            one = partial(_sample, method, experiment, truth)
            answers = one_by_one(one, values.T, experiment.keys(toys, 1))
        elif method.fixed is not None:
            answers = _project(experiment.problem, method.fixed, truth, values)
        else:
            answers = jax.vmap(partial(_fit, method, experiment, truth), 1, -1)(values)
        summed |= {f"{i} {name}": term for name, term in _terms(answers, truth).items()}
        kept[f"{i} values"] = answers["values"]
    return summed, kept


def _terms(answers: Answers, truth: Truth) -> Terms:
    """Return what each pseudo-experiment adds to the sums. What is not finite does not count."""

    def hits(pulls: Array) -> Terms:
        return {"n": jnp.ones(()), "in68": jnp.abs(pulls) <= 1, "in95": jnp.abs(pulls) <= Z95}

    def where(counts: Array, prefix: str, terms: Terms) -> Terms:
        return {prefix + name: jnp.where(counts, term, 0.0) for name, term in terms.items()}

    def misses(prefix: str, true: Numbers) -> Terms:
        miss = lax.optimization_barrier(answers[f"{prefix}values"]) - true[..., None]
        errors = answers[f"{prefix}errors"]
        inside = hits(answers.get(f"{prefix}pulls", miss / errors))
        terms = {"miss": miss, "square": miss**2, "error": errors, **inside}
        return where(jnp.isfinite(miss), prefix, terms)

    chi2, ones = answers.get("chi2", jnp.nan), jnp.ones(answers["values"].shape[-1])
    whole = {"chi2": chi2, "chi4": chi2**2, "trouble": answers.get("trouble", 0.0)}
    terms = misses("", truth.values) | {name: term * ones for name, term in whole.items()}
    if (pulls := answers.get("ratio_pulls")) is not None:
        counts = jnp.isfinite(pulls) & jnp.isfinite(truth.ratios(truth.values))[..., None]
        unbounded = answers.get("ratio_unbounded", jnp.zeros(()))
        terms |= where(counts, "ratio_", {"unbounded": unbounded, **hits(pulls)})
    return terms if truth.derive is None else terms | misses("derived_", truth.derived)


def _project(problem: Problem, fixed: Estimate, truth: Truth, values: Array) -> Answers:
    """Apply fixed weights to a whole batch (N, T) at once. The errors are then fixed too."""
    values = values - problem.offset[:, None]
    found = fixed.projector.apply(values)
    mean = sum(problem.design[:, k, None] * found[problem.cell, k] for k in range(problem.shape[1]))
    chi2 = (1 / problem.error**2) @ (values - mean) ** 2
    further = jax.vmap(partial(truth.of_estimate, problem, fixed), -1, -1)(found)
    return {"values": found, "errors": fixed.errors[..., None], "chi2": chi2, **further}


def _fit(method: Method, experiment: Experiment, truth: Truth, value: Array) -> Answers:
    """Run an estimator on the values (N,) of one pseudo-experiment."""
    problem = experiment.measured(value)
    if method.constraints is not None:
        return _fit_shared(problem, method.constraints, method.error_scale, truth)
    # Without the screening for NaN, the work on the errors is the same for all, and is done once.
    problem = dataclasses.replace(problem, finite=True)
    fit = method.estimate(problem)
    trouble = (fit.status == Status.NOT_CONVERGED).any()
    found = {"values": fit.values, "errors": fit.errors, "chi2": fit.chi2, "trouble": trouble}
    return found | truth.of_estimate(problem, fit, fit.values)


def _fit_shared(problem: Problem, constraints: Constraints, scale: str, truth: Truth) -> Answers:
    """Fit common values and forms. A parameter's pull is √Δχ² of the profile at its truth."""
    fit = fit_constrained(problem, constraints, error_scale=scale)
    assert fit.parameters is not None
    assert fit.parameter_covariance is not None
    values = with_parameters(fit.values, constraints.reported(fit.parameters))
    stretch = constraints.stretch(fit.parameters)
    errors = with_parameters(fit.errors, jnp.sqrt(fit.parameter_covariance.diagonal()) * stretch)
    of_profile = sigmas_from(problem, constraints, fit, jnp.asarray(constraints.start))
    pulls = with_parameters((fit.values - truth.values[: len(fit.values)]) / fit.errors, of_profile)
    found = truth.of_estimate(problem, fit, values, fit.details["weights"] * stretch[:, None])
    found |= {"chi2": fit.chi2, "trouble": fit.status.any()}
    return found | {"values": values, "errors": errors, "pulls": pulls}


def _sample(
    method: Method, experiment: Experiment, truth: Truth, value: Array, key: Array
) -> Answers:
    """Find the posterior of one pseudo-experiment: exactly if it is Gaussian, or by one chain.

    The prior is scaled to each pseudo-experiment, as it would be to real data, not to the truth.
    """
    # NumPyro loads only for the studies that need it.
    from bayes_sf.bayes import density, shared_model
    from bayes_sf.bayes.samplers import coordinates, sampling

    problem, plan, grid = experiment.measured(value), method.plan, method.grid
    assert plan is not None
    assert grid is not None
    problem = problem.scaled_to(value) if method.error_scale == "data" else problem
    noise, exposure = (method.likelihood, method.nu), experiment.exposure
    if (tied := method.constraints) is not None:
        fit = fit_constrained(problem, tied, error_scale=method.error_scale)
        shared = shared_model.build_shared(problem, grid, tied, fit, exposure, method.flat, *noise)
        sites, diverged = sampling.single_chain_sites(shared, key, plan)
        draws = with_parameters(sites["functions"], sites["parameters"])
        return truth.of_draws(draws) | {"trouble": diverged | fit.status.any()}
    assert method.prior is not None
    model = density.build(problem, grid, method.prior, *noise, exposure)
    if plan.exact:
        mean, blocks = coordinates.gaussian_moments(model, coordinates.whiten(model))
        return truth.of_gaussian(mean, blocks, lambda: sampling.single_chain(model, key, plan)[0])
    draws, diverged = sampling.single_chain(model, key, plan)
    return truth.of_draws(draws) | {"trouble": diverged}
