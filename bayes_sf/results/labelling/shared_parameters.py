"""The tables and warnings that common values and forms add to a fit."""

import numpy as np
import pandas as pd

from bayes_sf.core.estimate import Estimate
from bayes_sf.data.draft import some
from bayes_sf.estimators.forms.constraints import Constraints
from bayes_sf.preparation.shared.constraints import Shared
from bayes_sf.remarks import SILENCE, Remarks, note, warning
from bayes_sf.results.derived import parameters
from bayes_sf.uncertain.base import PARAMETERS
from bayes_sf.uncertain.linear import Linear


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


def failures(shared: Shared, estimate: Estimate) -> Remarks:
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
