"""From an Estimate, which has no names, to a Fit.

The tables and warnings that common values and forms add to a fit.

The errors that a user's method states, where they are not those that the data's noise gives.
"""

import dataclasses

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sf.data.draft import some
from bayes_sf.devices import one_blas_thread
from bayes_sf.estimators.estimate import Estimate, Status
from bayes_sf.estimators.forms import Constraints
from bayes_sf.estimators.padding import Solution
from bayes_sf.messages import SILENCE, InputError, Remarks, note, warning
from bayes_sf.preparation.prepare import PreparationOptions
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.shared import Shared
from bayes_sf.results import fit as weights
from bayes_sf.results import labels as experiments
from bayes_sf.results import parameters, propagation
from bayes_sf.results.fit import Fit
from bayes_sf.results.linear import Linear, Response, root
from bayes_sf.results.propagation import Derivation
from bayes_sf.results.result import Info
from bayes_sf.uncertain import PARAMETERS, chi2_survival


def of_fit(shared: Shared, estimate: Estimate, linear: Linear) -> dict[str, pd.DataFrame]:
    constraints, fitted = shared.constraints, np.asarray(estimate.parameters)
    stretch = np.asarray(constraints.stretch(fitted))
    own = np.sqrt(np.asarray(estimate.parameter_covariance).diagonal())
    # A source that is not fitted widens the interval as it widens the error.
    reach = np.outer([-1, 1], own)
    if "lower" in estimate.details:
        reach = np.stack([estimate.details["lower"], estimate.details["upper"]]) - fitted
    centre = fitted + (linear.value(PARAMETERS) - constraints.reported(fitted)) / stretch
    ends = _reported(constraints, centre + reach * linear.error(PARAMETERS) / (own * stretch))
    status = np.where(estimate.details["converged"], "ok", "not converged").astype(object)
    names = shared.parameters.assign(
        status=np.where(estimate.details["degenerate"], "undetermined", status)
    )
    return parameters.tables(names, linear, shared.setup.quantities.ratios, ends)


def _reported(constraints: Constraints, ends: np.ndarray) -> np.ndarray:
    """An interval through which a ratio passes infinity is two half-lines, with ``low > high``."""
    with np.errstate(all="ignore"):
        reported = np.where(np.isinf(ends), 1 / constraints.kappa, constraints.reported(ends))
    return np.where((constraints.kappa == 0) | np.isinf(ends).all(axis=0), ends, reported)


def _shared_failures(shared: Shared, estimate: Estimate) -> Remarks:
    """A common value that its cells cannot give is no failure, unless all are such."""
    labels, degenerate = (
        np.array(parameters.labels(shared.parameters)),
        estimate.details["degenerate"],
    )
    of_form = (shared.parameters["kind"] == "form").to_numpy()
    remarks = SILENCE
    if not estimate.details["converged"]:
        cure = "Try other starting values" if of_form.any() else "Share over more cells"
        remarks += warning(
            "The fit did not converge: it stopped where χ² has no minimum, or found a lower χ² "
            f"elsewhere. Do not use its numbers. {cure}, or cut the data with --select."
        )
    if (degenerate & of_form).any():
        remarks += warning(
            f"The data do not determine {some(list(labels[degenerate & of_form]), 8)}: these "
            "parameters are degenerate here. Remove one from the form, or start elsewhere."
        )
    if (lacking := degenerate & ~of_form).any():
        words = (
            f"The data do not determine {some(list(labels[lacking]), 4)}. A common value takes a "
            "cell with more points than free functions, at different y, charges or spin directions."
        )
        grouping = " Group points with --cells auto, or see bayes-sf inspect."
        remarks += warning(words + grouping) if lacking.all() else note(words)
    return remarks


_PART = ("method", "stated by the method")
_LARGEST = 4000
"""Results, for a dense covariance of them."""


def applied(linear: Linear, setup: Setup, estimate: Estimate) -> tuple[Linear, Remarks]:
    """``linear`` holds what the noise gives through the projector.

    What an Estimate has beyond that, such as a posterior's share of the prior, becomes one more
    part of the budget. Otherwise all parts are scaled. Propagated sources come on top, unchanged.
    """
    if not estimate.errors_from:
        return linear, SILENCE
    names, solved = setup.functions, np.asarray(estimate.solved)
    fitted = np.arange(len(linear.noise.sign)) < len(linear.noise.sign) - len(setup.propagated)
    of_noise = _scaled(linear, names, np.ones(estimate.values.shape), fitted, propagated=0.0)
    found = np.nan_to_num(np.stack([of_noise.error(name) for name in names], axis=1))
    stated = np.nan_to_num(estimate.errors)
    if estimate.errors_from == "jacobian" or np.allclose(found, stated, rtol=1e-7, atol=0):
        blind = np.count_nonzero((stated[solved] == 0).any(axis=1))
        if blind and estimate.errors_from == "jacobian":
            raise InputError(
                f"In {blind} cells a result has no derivative by the data, so its error would be "
                "0. If the method rounds, or stops gradients, have it return its errors too."
            )
        return linear, SILENCE

    ratio = stated / np.where(found > 0, found, np.inf)
    shown = ratio[found > 0]
    words = "The data's noise gives no error through the method's response. "
    if shown.size:
        words = (
            f"The method's errors are {shown.min():.3g} to {shown.max():.3g} times those that the "
            "data's noise gives through its response. "
        )
    larger = (stated >= found * (1 - 1e-7)).all()
    if estimate.errors_from == "estimate" and larger and stated.size <= _LARGEST:
        excess = np.nan_to_num(estimate.covariance() - of_noise.covariance(names))
        words += f"The budget shows the rest as {_PART[1]!r}."
        return _with_part(linear, names, *root(excess), fitted), note(words)
    linear = _scaled(linear, names, ratio, fitted, propagated=1.0)
    if (alone := np.flatnonzero((found == 0) & (stated > 0))).size:
        columns = np.zeros((stated.size, len(alone)))
        columns[alone, np.arange(len(alone))] = stated.ravel()[alone]
        linear = _with_part(linear, names, columns, np.ones(len(alone)), fitted)
    return linear, note(words + "The budget and the covariance are scaled to them.")


def _scaled(
    linear: Linear, names: tuple[str, ...], ratio: np.ndarray, fitted: np.ndarray, propagated: float
) -> Linear:
    """Each function's response (B, K) times ``ratio``, but for the sources that are not fitted."""

    def scaled(column: Response, factor: np.ndarray) -> Response:
        own = sparse.csr_array(sparse.diags_array(factor) @ column.own)
        shifts = column.shifts * np.where(fitted, factor[:, None], propagated)
        return Response(column.value, own, column.gain * factor[:, None], shifts)

    changed = {name: scaled(linear.columns[name], ratio[:, k]) for k, name in enumerate(names)}
    return linear.with_columns({**linear.columns, **changed})


def _with_part(
    linear: Linear,
    names: tuple[str, ...],
    shifts: np.ndarray,
    signs: np.ndarray,
    fitted: np.ndarray,
) -> Linear:
    """With further sources (B K, M). The propagated ones stay last."""
    noise, place = linear.noise, [int(fitted.sum())] * len(signs)

    def extended(name: str, column: Response) -> Response:
        more = shifts[names.index(name) :: len(names)] if name in names else 0.0
        return dataclasses.replace(column, shifts=np.insert(column.shifts, place, more, axis=1))

    noise = dataclasses.replace(
        noise,
        parts=[*noise.parts, _PART],
        of_source=np.insert(noise.of_source, place, len(noise.parts)),
        sign=np.insert(noise.sign, place, signs),
    )
    return Linear({name: extended(name, each) for name, each in linear.columns.items()}, noise)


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
    functions, of_errors = applied(functions, setup, estimate)
    rows = Derivation.of(setup).rows(setup.centres, np.asarray(estimate.solved))
    linear = rows(propagation.coupled(functions, couple))

    of_cells = {
        "chi2": np.asarray(estimate.cell_chi2),
        "status": experiments.reasons(estimate.status),
    }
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

    points = experiments.point_table(setup, fit=estimate.mean, pull=estimate.pulls)
    tables = {"results": experiments.in_order(results, setup.process), "points": points}
    if estimate.shifts is not None and estimate.shift_errors is not None and setup.source_names:
        tables["sources"] = experiments.source_table(setup, estimate.shifts, estimate.shift_errors)
    tables["experiments"] = experiments.experiments_of_fit(setup, estimate, shared)
    info: Info = {**experiments.describe(setup, options), **_info(setup, estimate, method)}
    if couple is not None:
        # The settled functions now depend on other cells too, so the covariance must hold them.
        info["functions"] = [*formulas.functions, *formulas.settled]
    if estimate.errors_from:
        info["errors_from"] = estimate.errors_from
    arrays = weights.stored(estimate) | experiments.keep_for_later(
        info, setup, shared, found=linear
    )
    failures = _failures(setup, estimate)
    if shared is not None:
        tables |= of_fit(shared, estimate, linear)
        tables["results"] = parameters.with_intervals(
            tables["results"], tables["parameters"], shared.of_cells(), shared.groups
        )
        failures = _shared_failures(shared, estimate)
    info["converged"] = not failures.warnings
    fit = Fit.from_linear(tables, info, linear, arrays)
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
