"""What common values and forms add to a posterior."""

import numpy as np
import pandas as pd

from bayes_sf.preparation.shared.constraints import Shared
from bayes_sf.results import parameters
from bayes_sf.results.posterior import Posterior
from bayes_sf.results.stored_forms import store
from bayes_sf.results.tied_labels import parameter_of_cell


def add_parameters(posterior: Posterior, shared: Shared) -> None:
    """Name the draws of the parameters, and describe them."""
    labelled = {"parameter": parameters.labels(shared.parameters)}
    for name in {"posterior", "prior"} & posterior.groups.keys():
        posterior.groups[name] = posterior.groups[name].assign_coords(labelled)
    posterior.tables |= parameter_tables(posterior, shared.parameters)
    rows = np.full((len(posterior.results), len(posterior.quantities)), -1)
    rows[posterior.solved] = parameter_of_cell(shared)
    posterior.arrays["parameter_of_cell"] = rows
    if forms := store(shared):
        posterior.info["forms"] = forms


def parameter_tables(posterior: Posterior, names: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """``names`` may be an earlier table ``parameters``. Those that have no draws become NaN."""
    draws = posterior.draws()["parameters"].reindex(parameter=parameters.labels(names))
    values = draws.to_numpy().reshape(-1, len(names))
    heavy = ((names["kind"] == "common") & names["quantity"].isin(posterior.ratios)).to_numpy()
    status = np.where(np.isnan(values[0]), "not in the slice", "ok").astype(object)
    table = parameters.with_numbers(names, parameters.summary_of_draws(values, heavy), status)

    def differences(pairs: np.ndarray) -> np.ndarray:
        first, second = pairs
        return parameters.summary_of_draws(values[:, first] - values[:, second], heavy[first])

    return parameters.related_tables(table, np.atleast_2d(np.cov(values.T)), differences)
