"""A smooth or power-law posterior, at other points than its cells."""

import copy

import numpy as np
import pandas as pd

from bayes_sf.bayes import prediction
from bayes_sf.errors import InputError
from bayes_sf.preparation.cells.assignment import SEPARATE
from bayes_sf.processes.quantities import quantities_at
from bayes_sf.processes.registry import PROCESSES
from bayes_sf.remarks import SILENCE, Remarks, note, warning
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.labelling import labels
from bayes_sf.results.posterior import Posterior, moment_columns, quantile_columns


def predict_from_prior(posterior: Extraction, wanted: pd.DataFrame) -> Posterior:
    """Each draw is evaluated at the ``wanted`` x and Q2, for every target unless one is named."""
    if not prediction.can_predict(posterior.arrays):
        raise InputError(
            "This posterior says nothing between its cells, or was saved without what that takes. "
            "To predict, sample with --prior smooth or power-law, or with --form."
        )
    old, functions = posterior.draws(), posterior.functions
    centres, copy_of_row = _for_each_family(posterior, wanted)
    x, q2 = (centres[key].to_numpy(float) for key in ("x", "Q2"))
    sites = {str(name): array.to_numpy() for name, array in old.items()}
    copies = prediction.functions_at(posterior.arrays, sites, x, None if np.isnan(q2).any() else q2)
    copies = copies.reshape(*copies.shape[:-1], -1, len(functions))
    values = copies[:, :, np.arange(len(x)), copy_of_row]

    process = PROCESSES.get(posterior.info["process"])
    if process is None or np.isnan(q2).any():
        process = PROCESSES["fg"]
    quantities = quantities_at(process, functions, {"x": x, "Q2": q2})
    named = {name: (("chain", "draw", "cell"), v) for name, v in quantities.named(values).items()}
    draws = old.drop_dims("cell").assign(named).assign_coords(cell=np.arange(len(x)))
    results = centres.join(moment_columns(draws, quantities.names)).assign(chi2=0.0, status="ok")
    results = results.join(quantile_columns(draws, quantities.ratios))

    tables = posterior.tables | {"results": labels.in_order(results)}
    tables["points"] = tables["points"].assign(cell=-1)
    places = centres.astype({key: object for key in centres if key == "target"}).rename_axis("cell")
    groups = {name: group for name, group in posterior.groups.items() if name != "prior"}
    groups |= {"posterior": draws, "constant_data": places.dropna(axis=1, how="all").to_xarray()}
    info = copy.deepcopy(posterior.info)
    info.update({"quantities": list(quantities.names), "ratios": quantities.ratios})
    predicted = Posterior(tables, info, posterior.arrays, groups)
    predicted.remark(_what_is_lost(posterior, predicted))
    return predicted


def _for_each_family(
    posterior: Extraction, wanted: pd.DataFrame
) -> tuple[pd.DataFrame, np.ndarray]:
    """The centres, and which copy of the functions each takes: see `inference.families`."""
    points = posterior.tables["points"]
    keys = [key for key in SEPARATE if key in posterior.results and points[key].nunique() > 1]
    centres = wanted.reindex(columns=["x", "Q2", *(key for key in keys if key in wanted)])
    if not keys:
        return centres.assign(n=0), np.zeros(len(centres), int)
    names = list(posterior.draws()["function"].to_numpy()[:: len(posterior.functions)])
    families = points[keys].drop_duplicates()
    words = families.astype(str).agg(" ".join, axis=1)
    families["copy"] = [names.index(f"{posterior.functions[0]} {each}") for each in words]
    named = [key for key in keys if key in centres]
    joined = centres.merge(families, on=named) if named else families.merge(centres, how="cross")
    if named and len(joined) < len(centres):
        raise InputError(
            f"The result has only the {named[0]} {', '.join(words)}. Choose from those."
        )
    return joined[["x", "Q2", *keys]].assign(n=0), joined["copy"].to_numpy()


def _what_is_lost(posterior: Extraction, predicted: Extraction) -> Remarks:
    """A saved result cannot evaluate its assumptions at new points."""
    remarks = SILENCE
    cure = "sample with these points as --cells"
    if lost := [name for name in posterior.quantities if name not in predicted.quantities]:
        remarks += note(f"{', '.join(lost)} cannot be predicted from the result alone: {cure}.")
    if "assumed" in posterior.draws():
        names = ", ".join(map(str, posterior.draws()["assumption"].to_numpy()))
        remarks += warning(f"The errors leave out that of the assumed {names}. To have it, {cure}.")
    return remarks
