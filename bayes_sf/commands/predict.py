"""``predict``: a saved result at new points."""

from collections.abc import Sequence

from bayes_sf.commands.inputs import Input, saved_result
from bayes_sf.errors import InputError
from bayes_sf.options import TABLE, Options, beside_card, parsed
from bayes_sf.preparation.cells.assignment import in_x, read_centres
from bayes_sf.results.derived.prediction import predict
from bayes_sf.results.extraction import Extraction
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
    if not isinstance(result, Extraction):
        raise InputError(f"A {result.kind} result has no functions. Give a fit or a posterior.")
    return predict(result, options.cells)
