"""What common values and forms add to a labelled fit."""

from functools import partial

import numpy as np
import pandas as pd

from bayes_sf.core.estimate import Estimate
from bayes_sf.core.padding import Padded, Solution
from bayes_sf.data.draft import some
from bayes_sf.estimators.forms.constraints import Constraints
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.shared.constraints import Shared
from bayes_sf.preparation.shared.options import SharedOptions
from bayes_sf.remarks import SILENCE, Remarks, note, warning
from bayes_sf.results import parameters, responses
from bayes_sf.results.fit import Fit
from bayes_sf.results.labelling.fits import errors_by_file, label_fit, named_parts
from bayes_sf.results.stored_forms import store


def label_tied_fit(
    tied: Shared, options: SharedOptions, estimate: Estimate, uncentred: np.ndarray | None
) -> Fit:
    setup, ties, fitted = tied.setup, tied.constraints, np.asarray(estimate.parameters)
    of_functions, unfitted = responses_to_unfitted(tied, estimate)
    solution = Solution(estimate, estimate, Padded(setup.problem, setup.problem))
    failed = failures(tied, estimate)
    fit = label_fit(
        setup, options, "chi2", solution, uncentred, unfitted=of_functions, failures=failed
    )
    stretch = np.asarray(ties.stretch(fitted))
    own = np.asarray(estimate.parameter_covariance) * np.outer(stretch, stretch)
    covariance = own + unfitted @ unfitted.T

    value, error = np.asarray(ties.reported(fitted)), np.sqrt(covariance.diagonal())
    # An assumption that is not fitted widens the interval as it widens the error.
    widened = error / np.sqrt(own.diagonal())
    ends = _reported_ends(ties, fitted + (_fitted_ends(estimate) - fitted) * widened)
    status = np.where(estimate.details["converged"], "ok", "not converged").astype(object)
    status = np.where(estimate.details["degenerate"], "undetermined", status)
    table = parameters.with_numbers(tied.parameters, np.vstack([value, error, ends]), status)
    fit.tables |= parameters.related_tables(
        table, covariance, partial(_differences, value, covariance)
    )

    weights = stretch[:, None] * np.asarray(estimate.details["weights"])
    fit.arrays |= {"parameter_covariance": covariance, "parameter_of_cell": parameter_of_cell(tied)}
    fit.arrays["parameter_responses"] = weights @ np.asarray(
        setup.problem.scaled_to(estimate.source_scale).sources
    )
    fit.tables["results"] = _with_tied_intervals(fit.results, tied, table)
    if forms := store(tied):
        fit.info["forms"] = forms
        fit.arrays["parameter_unfitted"] = unfitted
        fit.arrays["parameter_parts"] = _parts(
            setup, weights, fit.arrays["parameter_responses"], unfitted
        )
    return fit


def responses_to_unfitted(tied: Shared, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
    """How the functions (B, K, A) and the parameters (P, A) move with each unfitted assumption.

    An assumption may enter a tied quantity itself, as F2 enters g1. The functions must then make
    up for it to keep the tie, and that moves the means too.
    """
    setup, values = tied.setup, np.nan_to_num(estimate.values, nan=1.0)
    shifts, made_up = responses.unfitted_shifts(setup, values), np.zeros((*values.shape, 0))
    if setup.unfitted:
        columns = [setup.quantities.names.index(name) for name in tied.blocks]
        slopes = np.nan_to_num(setup.quantities.slopes(values)[:, columns])
        for c, block in enumerate(tied.blocks.values()):
            slopes[:, c] *= 1 if block.of_cell is None else block.of_cell[:, None] >= 0
        made_up = -np.linalg.pinv(slopes) @ np.nan_to_num(setup.direct_effects(values)[:, columns])
        shifts += np.einsum("nk,nka->na", setup.problem.design, made_up[setup.problem.cell])
    stretch = np.asarray(tied.constraints.stretch(np.asarray(estimate.parameters)))
    of_parameters = -stretch[:, None] * (np.asarray(estimate.details["weights"]) @ shifts)
    return made_up - responses.to_shifts(estimate, shifts), of_parameters


def _parts(
    setup: Setup, weights: np.ndarray, moved: np.ndarray, unfitted: np.ndarray
) -> np.ndarray:
    """(P, P, parts) what each part of the noise adds to the covariance of the parameters."""
    pieces = [((weights * error**2) @ weights.T)[..., None] for error in errors_by_file(setup)]
    pieces.append(moved[:, None] * moved)
    if setup.problem.covariance is not None:
        pieces.append((weights @ np.asarray(setup.problem.covariance) @ weights.T)[..., None])
    return named_parts(setup, np.concatenate(pieces, axis=-1), unfitted[:, None] * unfitted)[1]


def _fitted_ends(estimate: Estimate) -> np.ndarray:
    """(2, P) the profile intervals, which for a parabola were not searched."""
    if "lower" in estimate.details:
        return np.stack([estimate.details["lower"], estimate.details["upper"]])
    error = np.sqrt(np.asarray(estimate.parameter_covariance).diagonal())
    return np.asarray(estimate.parameters) + np.outer([-1, 1], error)


def _reported_ends(ties: Constraints, ends: np.ndarray) -> np.ndarray:
    """An interval through which a ratio passes infinity is two half-lines, with ``low > high``."""
    with np.errstate(all="ignore"):
        reported = np.where(np.isinf(ends), 1 / ties.kappa, ties.reported(ends))
    return np.where((ties.kappa == 0) | np.isinf(ends).all(axis=0), ends, reported)


def _differences(value: np.ndarray, covariance: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    a, b = pairs
    error = np.sqrt(covariance[a, a] + covariance[b, b] - 2 * covariance[a, b])
    difference = value[a] - value[b]
    return np.stack([difference, error, difference - error, difference + error])


def parameter_of_cell(tied: Shared) -> np.ndarray:
    """(B, Q) the row of the parameters that each quantity of each cell shares, or −1."""
    names = tied.setup.quantities.names
    rows = np.full((len(tied.setup.centres), len(names)), -1)
    for name, block in tied.blocks.items():
        if block.of_cell is not None:
            rows[:, names.index(name)] = np.where(
                block.of_cell < 0, -1, tied.places(name)[block.of_cell]
            )
    return rows


def _with_tied_intervals(results: pd.DataFrame, tied: Shared, table: pd.DataFrame) -> pd.DataFrame:
    """A common ratio has its profile interval in each cell, and a formed one the form's band."""
    results, solved = results.copy(), results[tied.setup.functions[0]].notna().to_numpy()
    for name in set(tied.blocks) & set(tied.setup.quantities.ratios):
        index = tied.blocks[name].of_cell
        for end, side in (("lo", -1), ("hi", 1)):
            if index is None:
                results[f"{name}_{end}"] = results[name] + side * results[f"{name}_err"]
            else:
                shared = solved & (index >= 0)
                ends = table[end].to_numpy()[tied.places(name)[index[shared]]]
                results.loc[shared, f"{name}_{end}"] = ends
    return results


def failures(tied: Shared, estimate: Estimate) -> Remarks:
    """A common value that its cells cannot give is no failure, unless all are such."""
    labels, degenerate = (
        np.array(parameters.labels(tied.parameters)),
        estimate.details["degenerate"],
    )
    of_form = (tied.parameters["kind"] == "form").to_numpy()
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
