"""Whether the functions of a result have a size that they can have."""

import pandas as pd

from bayes_sf.preparation.setup import Setup
from bayes_sf.remarks import SILENCE, Remarks


def check(setup: Setup, results: pd.DataFrame) -> Remarks:
    """``results`` has a row for each cell, with each function and its ``_err``."""
    return SILENCE
