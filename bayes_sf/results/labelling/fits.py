"""From an Estimate, which has no names, to a Fit."""

import numpy as np
import pandas as pd

from bayes_sf.core.estimate import Estimate, Status
from bayes_sf.core.padding import Solution
from bayes_sf.devices import one_blas_thread
from bayes_sf.preparation.options import PreparationOptions
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.shared.constraints import Shared
from bayes_sf.remarks import SILENCE, Remarks, warning
from bayes_sf.results import weights
from bayes_sf.results.derived import experiments, parameters, propagation, stated_errors
from bayes_sf.results.derived.derivation import Derivation
from bayes_sf.results.fit import Fit
from bayes_sf.results.info import Info
from bayes_sf.results.labelling import labels, shared_parameters
from bayes_sf.statistics import chi2_survival

_WEIGHT_METHODS = ("orthogonal", "optimized")


@one_blas_thread()
def label_fit(
    setup: Setup,
    options: PreparationOptions,
    method: str,
    solution: Solution,
    uncentred: np.ndarray | None = None,
    shared: Shared | None = None,
) -> Fit:
    """``uncentred`` (B, K) is what the same method gives without centring."""
    estimate, formulas = solution.estimate, Derivation.of(setup).formulas
    functions, couple = propagation.linear(setup, estimate, shared)
    functions, of_errors = stated_errors.applied(functions, setup, estimate)
    rows = Derivation.of(setup).rows(setup.centres, np.asarray(estimate.solved))
    linear = rows(propagation.coupled(functions, couple))

    of_cells = {"chi2": np.asarray(estimate.cell_chi2), "status": labels.reasons(estimate.status)}
    of_cells |= _errors_of_the_paper(setup, solution, method)
    if uncentred is not None:
        moved = setup.quantities.of(np.asarray(estimate.values)) - setup.quantities.of(uncentred)
        of_cells |= {
            f"{name}_centring": each for name, each in zip(formulas.names, moved.T, strict=True)
        }
    results = rows.centres.assign(**linear.table(formulas.names)).join(pd.DataFrame(of_cells))
    results.loc[len(setup.centres) :, ["chi2", "status"]] = 0.0, "ok"
    for name in formulas.ratios:
        results = results.assign(**linear.ends(name))

    points = labels.point_table(setup, fit=estimate.mean, pull=estimate.pulls)
    tables = {"results": labels.in_order(results, setup.process), "points": points}
    if estimate.shifts is not None and estimate.shift_errors is not None and setup.source_names:
        tables["sources"] = labels.source_table(setup, estimate.shifts, estimate.shift_errors)
    tables["experiments"] = experiments.of_fit(setup, estimate, shared)
    info: Info = {**labels.describe(setup, options), **_info(setup, estimate, method)}
    if couple is not None:
        # The settled functions now depend on other cells too, so the covariance must hold them.
        info["functions"] = [*formulas.functions, *formulas.settled]
    if estimate.errors_from:
        info["errors_from"] = estimate.errors_from
    arrays = weights.stored(estimate) | labels.keep_for_later(info, setup, shared, found=linear)
    failures = _failures(setup, estimate)
    if shared is not None:
        tables |= shared_parameters.of_fit(shared, estimate, linear)
        tables["results"] = parameters.with_intervals(
            tables["results"], tables["parameters"], shared.of_cells(), shared.groups
        )
        failures = shared_parameters.failures(shared, estimate)
    info["converged"] = not failures.warnings
    fit = Fit.of(tables, info, linear, arrays)
    fit.remark(failures + rows.remarks + of_errors)
    return fit


def _errors_of_the_paper(setup: Setup, solution: Solution, method: str) -> dict[str, np.ndarray]:
    estimate = solution.estimate
    if estimate.errors_from:
        return {}
    if method == "chi2-a":
        suffix, errors = "plug_in_err", np.asarray(estimate.details["plug_in_errors"])
    elif method in _WEIGHT_METHODS:
        suffix, errors = "rough_err", solution.rough_errors()
    else:
        return {}
    shown = np.where(np.asarray(estimate.solved)[:, None], errors, np.nan)
    return {f"{name}_{suffix}": shown[:, k] for k, name in enumerate(setup.functions)}


def is_joint_least_squares(setup: Setup, estimate: Estimate, method: str) -> bool:
    """Whether the method was least squares over all of the noise, whose χ² has a distribution."""
    problem = setup.problem
    independent = not setup.source_names and problem.covariance is None
    by_cell = independent or np.count_nonzero(estimate.solved) == 1
    equivalent = method == "chi2" or (by_cell and method not in _WEIGHT_METHODS)
    return problem.overlap is None and equivalent and not estimate.errors_from


def _info(setup: Setup, estimate: Estimate, method: str) -> Info:
    chi2, ndf = float(estimate.chi2), int(estimate.ndf)
    has_p_value = ndf and is_joint_least_squares(setup, estimate, method)
    return {
        "method": method,
        "chi2": chi2,
        "ndf": ndf,
        "p_value": chi2_survival(chi2, ndf) if has_p_value else None,
        "source_names": list(setup.source_names),
        "unfitted": [each.name for each in setup.propagated],
    }


def _failures(setup: Setup, estimate: Estimate) -> Remarks:
    status = np.asarray(estimate.status)
    if estimate.errors_from and (failed := int(np.sum(status == Status.NOT_FINITE))):
        return warning(
            f"In {failed} of {len(status)} cells the method gives a value, an error or a "
            "derivative that is not finite, or a negative error."
        )
    if not np.any(estimate.solved):
        return warning(setup.process.cannot_separate(setup.functions))
    if failed := int(np.sum(status == Status.NOT_CONVERGED)):
        return warning(
            f"{failed} cells did not converge. Their errors are true, but not the smallest."
        )
    return SILENCE
