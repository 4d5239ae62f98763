"""From an `Estimate`, which is arrays without names, to the `Fit` that the user gets.

`label_fit` is the last step of `fit`. It gives the estimate its linear errors (`propagation`),
derives the other quantities, makes the tables and reports the cells that failed.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sf.data.draft import some
from bayes_sf.devices import one_blas_thread
from bayes_sf.estimators.estimate import Estimate, Status
from bayes_sf.messages import SILENCE, InputError, Remarks, note, warning
from bayes_sf.preparation.prepare import PreparationOptions
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.shared import Shared
from bayes_sf.results import labels, parameters, propagation
from bayes_sf.results.fit import Fit
from bayes_sf.results.linear import Linear, Response, root
from bayes_sf.results.propagation import Derivation
from bayes_sf.results.result import Info
from bayes_sf.uncertain import PARAMETERS, chi2_survival

_WEIGHT_METHODS = ("orthogonal", "optimized")

_PAPERS_ERRORS = {"chi2-a": "plug_in_err", **dict.fromkeys(_WEIGHT_METHODS, "rough_err")}
_STATED = ("method", "stated by the method")
"""The part of a budget that holds what a user's method states beyond the data's noise."""
_MOST_RESULTS = 4000
"""The most results for which that part is found, since it takes their dense covariance."""
_MOST_WEIGHTS = 2_000_000
"""The most weights across cells, counted as results times points, that a fit keeps."""


@one_blas_thread()
def label_fit(
    setup: Setup,
    options: PreparationOptions,
    method: str,
    estimate: Estimate,
    uncentred: np.ndarray | None = None,
    shared: Shared | None = None,
) -> Fit:
    """Make the `Fit` of an estimate, with the common values and forms that were ``shared``.

    ``uncentred`` (B, K) is what the same method gives without bin centring.
    """
    derivation = Derivation.of(setup)
    formulas, solved = derivation.formulas, np.asarray(estimate.solved)
    functions, couple = propagation.linear(setup, estimate, shared)
    functions, of_errors = _with_stated_errors(functions, setup, estimate)
    rows = derivation.rows(setup.centres, solved)
    linear = rows(propagation.coupled(functions, couple))

    cells = pd.DataFrame({"chi2": np.asarray(estimate.cell_chi2)})
    cells["status"] = labels.reasons(estimate.status)
    # The errors that the paper quotes for its methods stand beside the true ones.
    if method in _PAPERS_ERRORS and not estimate.errors_from:
        plug_in = method == "chi2-a"
        errors = estimate.details["plug_in_errors" if plug_in else "rough_errors"]
        keys = [f"{name}_{_PAPERS_ERRORS[method]}" for name in setup.functions]
        cells[keys] = np.where(solved[:, None], errors, np.nan)
    if uncentred is not None:
        moved = setup.quantities.of(np.asarray(estimate.values)) - setup.quantities.of(uncentred)
        cells[[f"{name}_centring" for name in formulas.names]] = np.asarray(moved)
    results = rows.centres.assign(**linear.table(formulas.names)).join(cells)
    results.loc[len(setup.centres) :, ["chi2", "status"]] = 0.0, "ok"
    for name in formulas.ratios:
        results = results.assign(**linear.ends(name))

    points = labels.point_table(setup, fit=estimate.mean, pull=estimate.pulls)
    tables = {"results": labels.in_order(results, setup.process), "points": points}
    if estimate.shifts is not None and estimate.shift_errors is not None and setup.source_names:
        tables["sources"] = labels.source_table(setup, estimate.shifts, estimate.shift_errors)
    tables["experiments"] = labels.experiments_of_fit(setup, estimate, shared)
    if shared is not None:
        tables |= _parameter_tables(shared, estimate, linear)
        tables["results"] = parameters.with_intervals(
            tables["results"], tables["parameters"], shared.of_cells(), shared.groups
        )

    failures = _failures(setup, estimate) if shared is None else _shared_failures(shared, estimate)
    chi2, ndf = float(estimate.chi2), int(estimate.ndf)
    has_p_value = ndf and is_joint_least_squares(setup, estimate, method)
    info: Info = {
        **labels.describe(setup, options),
        "converged": not failures.warnings,
        "method": method,
        "chi2": chi2,
        "ndf": ndf,
        "p_value": chi2_survival(chi2, ndf) if has_p_value else None,
        "source_names": list(setup.source_names),
        "unfitted": [each.name for each in setup.propagated],
    }
    if couple is not None:
        # The assumed functions now depend on other cells too, so the covariance must hold them.
        info["functions"] = [*formulas.functions, *formulas.settled]
    if estimate.errors_from:
        info["errors_from"] = estimate.errors_from
    arrays = _weights_to_keep(estimate) | labels.keep_for_later(info, setup, shared, found=linear)
    fit = Fit.from_linear(tables, info, linear, arrays)
    fit.remark(failures + rows.remarks + of_errors)
    return fit


def _parameter_tables(
    shared: Shared, estimate: Estimate, linear: Linear
) -> dict[str, pd.DataFrame]:
    """Make the tables of the common values and parameters, with their profile
    intervals (Δχ² = 1).
    """
    constraints, fitted = shared.constraints, np.asarray(estimate.parameters)
    stretch = np.asarray(constraints.stretch(fitted))
    own = np.sqrt(np.asarray(estimate.parameter_covariance).diagonal())
    # A source that is not fitted widens the interval as it widens the error.
    reach = np.outer([-1, 1], own)
    if "lower" in estimate.details:
        reach = np.stack([estimate.details["lower"], estimate.details["upper"]]) - fitted
    centre = fitted + (linear.value(PARAMETERS) - constraints.reported(fitted)) / stretch
    ends = centre + reach * linear.error(PARAMETERS) / (own * stretch)
    # An interval through which a ratio passes infinity is two half-lines, with low > high.
    with np.errstate(all="ignore"):
        reported = np.where(np.isinf(ends), 1 / constraints.kappa, constraints.reported(ends))
    ends = np.where((constraints.kappa == 0) | np.isinf(ends).all(axis=0), ends, reported)
    status = np.where(estimate.details["converged"], "ok", "not converged").astype(object)
    names = shared.parameters.assign(
        status=np.where(estimate.details["degenerate"], "undetermined", status)
    )
    return parameters.tables(names, linear, shared.setup.quantities.ratios, ends)


def _shared_failures(shared: Shared, estimate: Estimate) -> Remarks:
    """Warn of parameters that the fit did not find.

    A common value that its cells cannot give is only noted, unless all are such.
    """
    names = np.array(parameters.labels(shared.parameters))
    degenerate = estimate.details["degenerate"]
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
            f"The data do not determine {some(list(names[degenerate & of_form]), 8)}: these "
            "parameters are degenerate here. Remove one from the form, or start elsewhere."
        )
    if (lacking := degenerate & ~of_form).any():
        words = (
            f"The data do not determine {some(list(names[lacking]), 4)}. A common value takes a "
            "cell with more points than free functions, at different y, charges or spin directions."
        )
        grouping = " Group points with --cells auto, or see bayes-sf inspect."
        remarks += warning(words + grouping) if lacking.all() else note(words)
    return remarks


def _with_stated_errors(linear: Linear, setup: Setup, estimate: Estimate) -> tuple[Linear, Remarks]:
    """Make the errors those that a user's method states, and note how they differ.

    ``linear`` holds what the data's noise gives through the method's projector. If the method
    returns an Estimate with larger errors, such as a posterior's with its share of the prior, the
    excess becomes one more part of the budget. Otherwise all parts are scaled. Propagated sources
    come on top, unchanged.
    """
    if not estimate.errors_from:
        return linear, SILENCE
    names, solved = setup.functions, np.asarray(estimate.solved)
    sign, fitted = linear.noise.sign, len(linear.noise.sign) - len(setup.propagated)
    # A source whose sign is 0 adds nothing to any variance.
    unfitted_off = replace(linear.noise, sign=sign * (np.arange(len(sign)) < fitted))
    of_noise = replace(linear, noise=unfitted_off)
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
    if estimate.errors_from == "estimate" and larger and stated.size <= _MOST_RESULTS:
        excess = np.nan_to_num(estimate.covariance() - of_noise.covariance(names))
        words += f"The budget shows the rest as {_STATED[1]!r}."
        return _with_part(linear, names, *root(excess), fitted), note(words)
    linear = _scaled(linear, names, ratio, fitted)
    if (alone := np.flatnonzero((found == 0) & (stated > 0))).size:
        columns = np.zeros((stated.size, len(alone)))
        columns[alone, np.arange(len(alone))] = stated.ravel()[alone]
        linear = _with_part(linear, names, columns, np.ones(len(alone)), fitted)
    return linear, note(words + "The budget and the covariance are scaled to them.")


def _scaled(linear: Linear, names: tuple[str, ...], ratio: np.ndarray, fitted: int) -> Linear:
    """Multiply the functions' responses by ``ratio`` (B, K), except those to propagated sources."""
    columns, is_fitted = dict(linear.columns), np.arange(len(linear.noise.sign)) < fitted
    for name, factor in zip(names, ratio.T, strict=True):
        column = columns[name]
        own = sparse.csr_array(sparse.diags_array(factor) @ column.own)
        shifts = column.shifts * np.where(is_fitted, factor[:, None], 1.0)
        columns[name] = Response(column.value, own, column.gain * factor[:, None], shifts)
    return linear.with_columns(columns)


def _with_part(
    linear: Linear, names: tuple[str, ...], shifts: np.ndarray, signs: np.ndarray, fitted: int
) -> Linear:
    """Insert the sources (B K, M) of the part `_STATED`, after the ``fitted`` ones."""
    noise, place, columns = linear.noise, [fitted] * len(signs), {}
    for name, each in linear.columns.items():
        more = shifts[names.index(name) :: len(names)] if name in names else 0.0
        columns[name] = replace(each, shifts=np.insert(each.shifts, place, more, axis=1))
    of_source = np.insert(noise.of_source, place, len(noise.parts))
    sign, parts = np.insert(noise.sign, place, signs), [*noise.parts, _STATED]
    return Linear(columns, replace(noise, parts=parts, of_source=of_source, sign=sign))


def is_joint_least_squares(setup: Setup, estimate: Estimate, method: str) -> bool:
    """Tell whether the method was least squares over all the noise, so that χ² has a p-value."""
    problem = setup.problem
    independent = not setup.source_names and problem.covariance is None
    by_cell = independent or np.count_nonzero(estimate.solved) == 1
    equivalent = method == "chi2" or (by_cell and method not in _WEIGHT_METHODS)
    return problem.overlap is None and equivalent and not estimate.errors_from


def _failures(setup: Setup, estimate: Estimate) -> Remarks:
    """Warn of cells that did not converge, or that no cell could be solved."""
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


def _weights_to_keep(estimate: Estimate) -> dict[str, np.ndarray]:
    """Return the arrays of the tables ``weights`` and ``history``.

    Weights across cells are kept as the projector's factors, unless they are too many.
    """
    projector = estimate.projector
    arrays = {"weights": np.asarray(projector.weights)}
    history = estimate.details.get("history")
    if isinstance(history, np.ndarray) and history.shape[:-1] == (len(estimate.values),):
        arrays["history"] = history
    gain, probe, rows = projector.gain, projector.probe, projector.rows
    if gain is None or probe is None or rows is None or not probe.size:
        return arrays | {"weights_rows": np.zeros(0, int)}
    if estimate.values.size * len(rows) > _MOST_WEIGHTS:
        return arrays
    factors = {"weights_gain": gain, "weights_probe": probe, "weights_rows": rows}
    return arrays | {key: np.asarray(array) for key, array in factors.items()}
