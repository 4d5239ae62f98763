"""The bias, spread and coverage of several methods on the same pseudo-experiments."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bayes_sf.studies.methods import Estimator, Posterior
from bayes_sf.studies.parallel import KEPT, Schedule, accumulate
from bayes_sf.studies.toys import Experiment

Z95 = 1.959963984540054
"""The 68 % interval is ±1σ, which holds 68.27 %; the 95 % one is ±1.96σ."""


@dataclass(frozen=True)
class _Batch:
    methods: tuple[tuple[str, Estimator | Posterior], ...]

    def __call__(self, constants: Any, toys: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        experiment, truth, extras = constants
        values = lax.optimization_barrier(experiment.draw(toys))
        summed: dict[str, Array] = {}
        kept = {}
        for i, (_, method) in enumerate(self.methods):
            answers = method(experiment, extras[i], truth, toys, values)
            miss = lax.optimization_barrier(answers.values) - truth[..., None]
            solved = jnp.isfinite(miss)
            size = jnp.abs(miss / answers.errors if answers.pulls is None else answers.pulls)
            cells = {
                "n": 1.0,
                "miss": miss,
                "square": miss**2,
                "error": answers.errors,
                "in68": size <= 1,
                "in95": size <= Z95,
            }
            summed |= {f"{i} {name}": jnp.where(solved, v, 0.0) for name, v in cells.items()}
            whole = {"chi2": answers.chi2, "chi4": answers.chi2**2, "trouble": answers.trouble}
            summed |= {f"{i} {name}": v * jnp.ones(len(toys)) for name, v in whole.items()}
            kept[f"{i} values"] = answers.values
        return summed, kept


def compare(
    experiment: Experiment,
    truth: np.ndarray,
    methods: Mapping[str, Estimator | Posterior],
    extras: list[Any],
    size: int,
    schedule: Schedule,
) -> dict[str, dict[str, Any]]:
    """For each method, its statistics (B, K), its mean χ² and its first estimates (T, B, K)."""
    sums = accumulate(_Batch(tuple(methods.items())), (experiment, truth, extras), size, schedule)
    return {
        name: _statistics(
            {key.split()[1]: value for key, value in sums.items() if key.split()[0] == str(i)},
            truth,
            schedule.total,
        )
        for i, name in enumerate(methods)
    }


def _statistics(sums: dict[str, np.ndarray], truth: np.ndarray, total: int) -> dict[str, Any]:
    estimates = np.moveaxis(sums["values"], -1, 0)[: min(total, KEPT)]
    with np.errstate(all="ignore"):
        n = sums["n"]
        bias, square = sums["miss"] / n, sums["square"] / n
        sd = np.sqrt(np.maximum(square - bias**2, 0) * n / (n - 1))
        # The error of a spread depends on the tails, which the kept estimates show well enough.
        scaled = np.nan_to_num((estimates - truth - bias) / sd)
        kurtosis = (scaled**4).sum(axis=0) / (scaled**2).sum(axis=0) ** 2 * len(scaled)
        result = {"bias": bias, "bias_err": sd / np.sqrt(n), "sd": sd}
        result |= {"reported_sd": sums["error"] / n, "rmse": np.sqrt(square)}
        result |= {"coverage68": sums["in68"] / n, "coverage95": sums["in95"] / n}
        result["sd_err"] = sd * np.sqrt((kurtosis - (n - 3) / (n - 1)) / (4 * n))
        spread = np.sqrt((kurtosis - 1) * sd**4 + 4 * bias**2 * sd**2)
        result["rmse_err"] = spread / (2 * np.sqrt(n * square))
        for name in ("coverage68", "coverage95"):
            result[f"{name}_err"] = np.sqrt(result[name] * (1 - result[name]) / n)
    chi2 = sums["chi2"] / total
    return result | {
        "toys": n.astype(int),
        "chi2": float(chi2),
        "chi2_err": float(np.sqrt(np.maximum(sums["chi4"] / total - chi2**2, 0) / (total - 1))),
        "trouble": round(float(sums["trouble"])),
        "estimates": estimates,
    }
