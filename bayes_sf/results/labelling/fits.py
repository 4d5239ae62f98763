"""From an Estimate, which has no names, to a Fit."""

import numpy as np
import pandas as pd

from bayes_sf.core.covariance import Covariance
from bayes_sf.core.estimate import Estimate, Status
from bayes_sf.core.padding import Solution
from bayes_sf.preparation.options import PreparationOptions
from bayes_sf.preparation.setup import Setup, cannot_separate
from bayes_sf.remarks import SILENCE, Remarks, warning
from bayes_sf.results import intervals, responses
from bayes_sf.results.fit import Fit
from bayes_sf.results.info import Info
from bayes_sf.results.labelling import labels
from bayes_sf.statistics import chi2_survival

_WEIGHT_METHODS = ("orthogonal", "optimized")


def label_fit(
    setup: Setup,
    options: PreparationOptions,
    method: str,
    solution: Solution,
    uncentred: np.ndarray | None = None,
    *,
    unfitted: np.ndarray | None = None,
    failures: Remarks | None = None,
) -> Fit:
    """``uncentred`` (B, K) is what the same method gives without centring.

    A fit with common values or forms brings its own responses (B, K, P) to the ``unfitted``
    assumptions, and its own words for its ``failures``.
    """
    estimate = solution.estimate
    unfitted = responses.to_unfitted(estimate, setup) if unfitted is None else unfitted
    failures = _failures(setup, estimate) if failures is None else failures
    values, solved = np.asarray(estimate.values), np.asarray(estimate.solved)
    slopes = setup.quantities.slopes(values)
    direct = setup.direct_effects(values)
    unfitted_variance = (slopes @ unfitted + direct) ** 2
    within = np.asarray(estimate.parts.within_cells())
    variance = np.einsum("bqk,bkl,bql->bq", slopes, within, slopes) + unfitted_variance.sum(axis=-1)
    errors = np.where(solved[:, None], np.sqrt(np.maximum(variance, 0)), np.nan)

    named = setup.quantities.named(values)
    columns: dict[str, np.ndarray] = {}
    for (name, value), error in zip(named.items(), errors.T, strict=True):
        columns |= {name: value, f"{name}_err": error}
    columns |= {"chi2": np.asarray(estimate.cell_chi2), "status": labels.reasons(estimate.status)}
    columns |= _errors_of_the_paper(setup, solution, method)
    if uncentred is not None:
        before = setup.quantities.named(uncentred)
        columns |= {f"{name}_centring": named[name] - before[name] for name in named}
    columns |= intervals.ratio_intervals(setup.quantities, values, within + unfitted @ unfitted.mT)

    variances = responses.variance_parts(estimate, setup.problem, errors_by_file(setup), slopes)
    parts, budget = named_parts(setup, variances, unfitted_variance)
    budget[~solved] = np.nan
    tables = {
        "results": labels.in_order(setup.centres.assign(**columns)),
        "points": labels.point_table(setup, fit=estimate.mean, pull=estimate.pulls),
        "parts": parts,
    }
    if estimate.shifts is not None and estimate.shift_errors is not None and setup.source_names:
        tables["sources"] = labels.source_table(setup, estimate.shifts, estimate.shift_errors)
    arrays = _covariance_arrays(estimate.parts, unfitted)
    arrays |= {"budget": budget, "weights": np.asarray(estimate.projector.weights)}
    arrays |= {
        "slopes": slopes,
        "responses": responses.to_sources(estimate, setup.problem),
        "direct": direct,
    }
    arrays |= {k: np.asarray(v) for k, v in estimate.details.items() if k in ("history", "a")}
    fit = Fit(tables, {**labels.describe(setup, options), **_info(setup, estimate, method)}, arrays)
    fit.info["converged"] = not failures.warnings
    fit.remark(failures)
    return fit


def _errors_of_the_paper(setup: Setup, solution: Solution, method: str) -> dict[str, np.ndarray]:
    estimate = solution.estimate
    if method == "chi2-a":
        suffix, errors = "plug_in_err", np.asarray(estimate.details["plug_in_errors"])
    elif method in _WEIGHT_METHODS:
        suffix, errors = "rough_err", solution.rough_errors()
    else:
        return {}
    shown = np.where(np.asarray(estimate.solved)[:, None], errors, np.nan)
    return {f"{name}_{suffix}": shown[:, k] for k, name in enumerate(setup.functions)}


def _covariance_arrays(parts: Covariance, unfitted: np.ndarray) -> dict[str, np.ndarray]:
    stored = {name: np.asarray(part) for name, part in parts._asdict().items() if part is not None}
    stored["factor"] = np.concatenate([stored["factor"], unfitted], axis=-1)
    return {f"covariance_{name}": part for name, part in stored.items()}


def errors_by_file(setup: Setup) -> np.ndarray:
    """(F, N) each file's share of the rows' uncorrelated errors."""
    index, files = pd.factorize(setup.data.points["file"])
    return np.stack([setup.rows.errors(setup.data.error * (index == i)) for i in range(len(files))])


def named_parts(
    setup: Setup, variances: np.ndarray, unfitted: np.ndarray
) -> tuple[pd.DataFrame, np.ndarray]:
    """The parts of the noise as the budget lists them, and (..., parts) what each adds.

    ``variances`` runs over the files, the sources and the dense covariance along its last axis.
    """
    files = setup.data.points["file"].unique()
    parts = [("file", name) for name in files] + [("source", n) for n in setup.source_names]
    parts += [] if setup.data.covariance is None else [("matrix", "covariance matrix")]
    merged = np.zeros(len(parts), bool)
    merged[len(files) : len(files) + len(setup.source_names)] = labels.is_of_reference(setup)
    pieces = [variances[..., ~merged]]
    parts = [part for part, gone in zip(parts, merged, strict=True) if not gone]
    if merged.any():
        pieces.append(variances[..., merged].sum(axis=-1, keepdims=True))
        parts.append(("source", "centring reference"))
    parts += [("source", f"assumed {each.name}") for each in setup.unfitted]
    return pd.DataFrame(parts, columns=["kind", "name"]), np.concatenate([*pieces, unfitted], -1)


def is_joint_least_squares(setup: Setup, estimate: Estimate, method: str) -> bool:
    """Whether the method was least squares over all of the noise, whose χ² has a distribution."""
    problem = setup.problem
    independent = not setup.source_names and problem.covariance is None
    by_cell = independent or np.count_nonzero(estimate.solved) == 1
    equivalent = method == "chi2" or (by_cell and method not in _WEIGHT_METHODS)
    return problem.overlap is None and equivalent


def _info(setup: Setup, estimate: Estimate, method: str) -> Info:
    chi2, ndf = float(estimate.chi2), int(estimate.ndf)
    has_p_value = ndf and is_joint_least_squares(setup, estimate, method)
    return {
        "method": method,
        "chi2": chi2,
        "ndf": ndf,
        "p_value": chi2_survival(chi2, ndf) if has_p_value else None,
        "source_names": list(setup.source_names),
        "unfitted": [each.name for each in setup.unfitted],
    }


def _failures(setup: Setup, estimate: Estimate) -> Remarks:
    if not np.any(estimate.solved):
        return warning(cannot_separate(setup.functions))
    if failed := int(np.sum(np.asarray(estimate.status) == Status.NOT_CONVERGED)):
        return warning(
            f"{failed} cells did not converge. Their errors are true, but not the smallest."
        )
    return SILENCE
