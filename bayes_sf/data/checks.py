"""Signs that the values or the errors of one file are not what they seem."""

import numpy as np

from bayes_sf.data.draft import Draft, ErrorColumn, some
from bayes_sf.errors import InputError
from bayes_sf.physics.kinematics import NEUTRINO_UNIT

_SMALLEST_PERCENT = 0.1
_SMALLEST_COMMON_PERCENT = 0.02
"""One percentage for all points may be a plan's, and so be smaller than any that was measured."""


def refuse_odd_neutrino_unit(name: str, value: np.ndarray) -> None:
    typical = np.quantile(np.abs(value), 0.9)
    if not 1e-3 < typical < 6:
        raise InputError(
            f"{name}: the cross sections reach {typical:.3g} × {NEUTRINO_UNIT}, where about "
            "1 is physical, so the unit lacks a power of ten. Give --scale, the factor from the "
            f"printed values to {NEUTRINO_UNIT}; or, if they are per nucleus, --set per=nucleus."
        )


def absolute_marked_as_percent(draft: Draft, keep: np.ndarray) -> list[str]:
    """Refuse percentages that are too small to be such. Returns a warning if they just may be."""
    own = [
        error for error in draft.errors if error.treatment == "uncorrelated" and not error.is_rest
    ]
    marked = [error for error in own if np.all(error.percent) and error.size[keep].any()]
    marked = [error for error in marked if not error.has_stated_unit]
    tiny = [e for e in marked if np.abs(e.size[keep]).max() < _SMALLEST_PERCENT]
    if len(tiny) < len(own):
        tiny = [error for error in marked if _follows_value(error, draft.value, keep)]
    if not tiny:
        return []
    words = (
        f"{draft.name}: {some([repr(error.label) for error in tiny])} is marked as percent, but "
        f"mostly stays below {_SMALLEST_PERCENT} %. {_unit_options(tiny)}"
    )
    sizes = np.abs([error.size[keep] for error in tiny])
    if np.ptp(sizes, axis=1).any() or sizes.max() < _SMALLEST_COMMON_PERCENT:
        raise InputError(words)
    return [words]


def _unit_options(errors: list[ErrorColumn]) -> str:
    labels = {error.label: "_c" if error.is_source else "_u" for error in errors[:6]}
    absolute = " ".join(f"--column '{label}={suffix}[abs]'" for label, suffix in labels.items())
    percent = " ".join(f"--percent '{label}'" for label in labels)
    return f"If it is absolute, give {absolute}; if it is in percent, give {percent}."


def _follows_value(error: ErrorColumn, value: np.ndarray, keep: np.ndarray) -> bool:
    """An absolute error grows with the value, where a small relative one would not."""
    rows = keep & (error.size > 0) & (value > 0)
    if error.signed or rows.sum() < 3 or np.median(error.size[rows]) >= _SMALLEST_PERCENT:
        return False
    sizes, values = np.log(error.size[rows]), np.log(value[rows])
    return bool(np.ptp(sizes) and np.ptp(values) and np.corrcoef(sizes, values)[0, 1] > 0.5)


def refuse_percent_read_as_absolute(draft: Draft, keep: np.ndarray) -> None:
    """Noise as large as the values would make some of them negative, or scatter them widely."""
    value = draft.value[keep]
    may_vanish = draft.asymmetry or draft.kinematics.keys() & {"transverse", "helicity", "exposure"}
    if len(value) < 4 or (value <= 0).any() or may_vanish or np.ptp(value) == 0:
        return
    large = [
        error
        for error in draft.errors
        if error.treatment != "ignore"
        and not (np.any(error.percent) or error.has_stated_unit)
        and np.median(np.abs(error.size[keep]) / value) > 0.75
        and (len(value) > 15 or value.std() < 0.7 * np.median(np.abs(error.size[keep])))
    ]
    if large:
        raise InputError(
            f"{draft.name}: {some([repr(error.label) for error in large])} is read as absolute, "
            f"but is as large as the values. {_unit_options(large)}"
        )


def unstated_correlations(draft: Draft) -> list[str]:
    labels = list(dict.fromkeys(repr(e.label) for e in draft.errors if e.basis == "default"))
    if not labels:
        return []
    return [
        f"{draft.name} does not say whether {some(labels)} is correlated between points. It is "
        "taken as uncorrelated, and so averages down. Settle it with --treat "
        f"{labels[0][:-1]}=uncorrelated', or =multiplicative."
    ]
