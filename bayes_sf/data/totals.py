"""Total errors, which files print beside their parts."""

from collections.abc import Sequence

import numpy as np

from bayes_sf.data.draft import Draft, ErrorColumn
from bayes_sf.data.parsing.numbers import steps

_SLACK = 0.03
"""By this share of a total, the rounding of its parts may make their sum fall short."""


def in_quadrature(errors: Sequence[ErrorColumn], value: np.ndarray) -> np.ndarray:
    """(N,) the sum of some errors, in the unit of the printed values."""
    with np.errstate(all="ignore"):
        return np.sqrt(sum((error.absolute(value) ** 2 for error in errors), np.zeros(len(value))))


def count_rest(draft: Draft) -> None:
    """Add √(total² − Σ parts²) as an uncorrelated error, where a total exceeds its parts.

    A part that an option leaves out is still a part, so that the total does not bring it back.
    """
    for total in [error for error in draft.errors if error.is_total and error.basis != "option"]:
        parts = [e for e in draft.errors if e.treatment != "ignore" or e.basis == "option"]
        if total.treatment != "ignore":
            continue
        summed = in_quadrature(parts, draft.value)
        with np.errstate(all="ignore"):
            size = np.abs(total.absolute(draft.value))
            rounding = np.minimum(steps(total.size) / np.abs(total.size) / 2, 0.1)
            is_short = summed < size * (1 - _SLACK - rounding)
            rest = np.sqrt(np.where(is_short, size**2 - summed**2, 0))
            # Where the parts are in percent, the total often is too, and does not say so.
            as_percent = np.isclose(
                np.abs(total.size * draft.value) / 100, summed, rtol=0.15, atol=0
            )
        if not is_short.any() or as_percent.mean() > 0.8:
            continue
        label = f"rest of {total.label}"
        draft.errors.append(ErrorColumn(label, "uncorrelated", rest, is_rest=True))
        draft.notes.append(
            f"{draft.name}: {total.label!r} exceeds the sum of the other errors in "
            f"{is_short.sum()} rows, and the rest counts as an uncorrelated error. To leave it "
            f"out, give --column '{total.label}=ignore'."
        )
