"""``predict``: a saved result at new points."""

from collections.abc import Sequence

import pandas as pd

from bayes_sf.commands.inputs import Input, saved_result
from bayes_sf.errors import InputError
from bayes_sf.options import TABLE, Options, beside_card, parsed
from bayes_sf.preparation.cells.assignment import in_x, read_centres
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.extrapolation import outside_the_data
from bayes_sf.results.form_prediction import has_forms, predict_form
from bayes_sf.results.record import Record


class PredictOptions(Options):
    """Prediction"""

    cells = parsed(
        lambda given: None if given is None else in_x(read_centres(given)),
        "A table of the points to predict at: x and Q2, or W2 and Q2.",
        TABLE,
        locate=beside_card,
    )


def run(inputs: Sequence[Input | Record], options: PredictOptions) -> Extraction:
    result = saved_result(inputs)
    if result is None or options.cells is None:
        raise InputError("Give a saved result (.nc), and the points to predict at as --cells FILE.")
    return predict(result, options.cells)


def predict(result: Record, wanted: pd.DataFrame) -> Extraction:
    if not isinstance(result, Extraction):
        raise InputError(f"A {result.kind} result has no functions. Give a fit or a posterior.")
    if has_forms(result):
        predicted = predict_form(result, {str(key): wanted[key].to_numpy() for key in wanted})
    elif "prior" in result.info:
        # NumPyro loads only for a posterior.
        from bayes_sf.results.prior_prediction import predict_from_prior

        predicted = predict_from_prior(result, wanted)
    else:
        raise InputError(
            "This fit has free values in each cell, and says nothing between them. To predict, "
            "fit with --form, or sample with --prior smooth or power-law."
        )
    predicted.remark(outside_the_data(predicted.results, result.tables["points"]))
    return predicted
