"""The bias, spread and coverage of several methods on the same pseudo-experiments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NotRequired, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayes_sf.array_checks import Numbers, PyTree
from bayes_sf.compiling import run_once
from bayes_sf.estimators.forms import Constraints
from bayes_sf.studies.derived import Derived
from bayes_sf.studies.methods import Answers, Method, Ratios, Truth
from bayes_sf.studies.parallel import KEPT, Schedule, Sums, accumulate, digest
from bayes_sf.studies.toys import Experiment

Z95 = 1.959963984540054
"""The 68 % interval is ±1σ, which holds 68.27 %; the 95 % one is ±1.96σ."""


class Coverage(TypedDict):
    """Each ``_err`` is a Monte Carlo error."""

    coverage68: np.ndarray
    coverage68_err: np.ndarray
    coverage95: np.ndarray
    coverage95_err: np.ndarray
    toys: np.ndarray
    """How many pseudo-experiments count."""


class RatioStatistics(Coverage):
    """(B, Q) each. A ratio's estimate may have no mean or variance, so there is no bias or sd."""

    truth: np.ndarray
    unbounded: np.ndarray
    """The share of 68 % intervals that reach infinity."""


class Spread(Coverage):
    """Each has the shape of the truth."""

    bias: np.ndarray
    bias_err: np.ndarray
    sd: np.ndarray
    sd_err: np.ndarray
    reported_sd: np.ndarray
    rmse: np.ndarray
    rmse_err: np.ndarray


class Statistics(Spread):
    """Of the functions (B, K)."""

    chi2: float
    chi2_err: float
    trouble: int
    """How many pseudo-experiments did not converge, or had a divergence."""
    estimates: np.ndarray
    """(T, B, K) those of the first pseudo-experiments."""
    ratios: NotRequired[RatioStatistics]
    derived: NotRequired[Spread]


@dataclass(frozen=True)
class _Batch:
    methods: tuple[Method, ...]
    token: object
    """A new object makes JAX trace anew, so that a user's function reads its present values."""

    def __call__(
        self, constants: tuple[Experiment, Truth, Sequence[PyTree]], toys: Array
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        experiment, truth, extras = constants
        values = lax.optimization_barrier(experiment.draw(toys))
        summed: dict[str, Array] = {}
        kept = {}
        for i, method in enumerate(self.methods):
            answers = method(experiment, extras[i], truth, toys, values)
            summed |= {f"{i} {name}": v for name, v in _terms(answers, truth, len(toys)).items()}
            kept[f"{i} values"] = answers.values
        return summed, kept


def _terms(answers: Answers, truth: Truth, count: int) -> dict[str, Array]:
    """What each of ``count`` pseudo-experiments adds to each sum."""
    terms = _misses(answers.values, answers.errors, answers.pulls, truth.values)
    whole = {"chi2": answers.chi2, "chi4": answers.chi2**2, "trouble": answers.trouble}
    terms |= {name: v * jnp.ones(count) for name, v in whole.items()}
    if truth.ratios is not None and answers.ratios is not None:
        pulls, unbounded = answers.ratios
        counts = jnp.isfinite(pulls) & jnp.isfinite(truth.ratios.at(truth.values))[..., None]
        ratios = {"unbounded": unbounded, **_hits(jnp.abs(pulls))}
        terms |= {f"ratio_{name}": jnp.where(counts, v, 0.0) for name, v in ratios.items()}
    if truth.derived is not None and answers.derived is not None:
        derived = _misses(*truth.derived.reported(answers.derived), truth.derived.truth)
        terms |= {f"derived_{name}": each for name, each in derived.items()}
    return terms


def _misses(values: Array, errors: Array, pulls: Array | None, truth: Numbers) -> dict[str, Array]:
    miss = lax.optimization_barrier(values) - truth[..., None]
    size = jnp.abs(miss / errors if pulls is None else pulls)
    terms = {"miss": miss, "square": miss**2, "error": errors, **_hits(size)}
    return {name: jnp.where(jnp.isfinite(miss), v, 0.0) for name, v in terms.items()}


def _hits(size: Array) -> dict[str, Array]:
    return {"n": jnp.ones(()), "in68": size <= 1, "in95": size <= Z95}


def compare(
    experiment: Experiment,
    truth: np.ndarray,
    methods: Mapping[str, Method],
    extras: Sequence[PyTree],
    size: int,
    schedule: Schedule,
    ratios: tuple[Numbers, Numbers] | None = None,
    derived: Derived | None = None,
) -> dict[str, Statistics]:
    """Each method's statistics, from batches of ``size`` pseudo-experiments.

    ``ratios`` holds the coefficients n and d, each (B, Q, K), of Q ratios ``(n · θ) / (d · θ)``.
    Their intervals are Fieller's for an estimator, and central quantiles for a posterior.
    """
    known = Truth(
        truth, Ratios(*ratios) if ratios is not None and ratios[0].size else None, derived
    )

    built_in = all(method.built_in for method in methods.values())
    batch = _Batch(tuple(methods.values()), None if built_in else object())
    constants = (experiment, known, list(extras))
    if schedule.checkpoint is not None:
        codes = [] if built_in else [digest(batch, constants, np.arange(size))]
        forms = (each for each in extras if isinstance(each, Constraints) and each.has_forms)
        codes += [digest(partial(jax.jvp, f.solved), (f.start,), (f.start,)) for f in forms]
        schedule = schedule._replace(code="".join(codes))
    sums = accumulate(batch, constants, size, schedule)
    found = {}
    for i, name in enumerate(methods):
        with np.errstate(all="ignore"):
            found[name] = _statistics(
                _starting(sums, f"{i} "), known, schedule.total, experiment.problem.shape[0]
            )
    return found


def _starting(sums: Sums, prefix: str) -> Sums:
    return {key.removeprefix(prefix): v for key, v in sums.items() if key.startswith(prefix)}


def _coverage(sums: Sums) -> Coverage:
    n = sums["n"]
    in68, in95 = sums["in68"] / n, sums["in95"] / n
    return {
        "coverage68": in68,
        "coverage68_err": np.sqrt(in68 * (1 - in68) / n),
        "coverage95": in95,
        "coverage95_err": np.sqrt(in95 * (1 - in95) / n),
        "toys": n.astype(int),
    }


def _spread(sums: Sums, misses: np.ndarray) -> Spread:
    """``misses`` (T, ...) are those of the first pseudo-experiments."""
    n = sums["n"]
    bias, square = sums["miss"] / n, sums["square"] / n
    sd = np.sqrt(np.maximum(square - bias**2, 0) * n / (n - 1))
    # The error of a spread depends on the tails, which the kept estimates show well enough.
    scaled = np.nan_to_num((misses - bias) / sd)
    kurtosis = (scaled**4).sum(axis=0) / (scaled**2).sum(axis=0) ** 2 * len(scaled)
    sd_of_square = np.sqrt((kurtosis - 1) * sd**4 + 4 * bias**2 * sd**2)
    return {
        **_coverage(sums),
        "bias": bias,
        "bias_err": sd / np.sqrt(n),
        "sd": sd,
        "sd_err": sd * np.sqrt((kurtosis - (n - 3) / (n - 1)) / (4 * n)),
        "reported_sd": sums["error"] / n,
        "rmse": np.sqrt(square),
        "rmse_err": sd_of_square / (2 * np.sqrt(n * square)),
    }


def _statistics(sums: Sums, truth: Truth, total: int, cells: int) -> Statistics:
    estimates = np.moveaxis(sums["values"], -1, 0)[: min(total, KEPT)]
    chi2 = sums["chi2"] / total
    chi2_variance = np.maximum(sums["chi4"] / total - chi2**2, 0)
    result: Statistics = {
        **_spread(sums, estimates - np.asarray(truth.values)),
        "chi2": float(chi2),
        "chi2_err": float(np.sqrt(chi2_variance / (total - 1))),
        "trouble": round(float(sums["trouble"])),
        "estimates": estimates,
    }
    if (derived := truth.derived) is not None:
        given = estimates[:, :cells].reshape(len(estimates), -1)
        given = given if derived.local else np.hstack([given, estimates[:, cells:, 0]])
        misses = run_once(_of_each, derived, given) - np.asarray(derived.truth)
        result["derived"] = _spread(_starting(sums, "derived_"), misses)
    if truth.ratios is not None and (of_ratios := _starting(sums, "ratio_")):
        result["ratios"] = {
            **_coverage(of_ratios),
            "truth": np.asarray(truth.ratios.at(truth.values)),
            "unbounded": of_ratios["unbounded"] / of_ratios["n"],
        }
    return result


@jax.jit
def _of_each(derived: Derived, given: Array) -> Array:
    return jax.vmap(derived.function)(given)
