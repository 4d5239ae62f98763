"""Why the values of a file are not of a physical size, and the options that cure it.

This serves the processes whose value is about one function, as a reduced cross section is F2.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data import globs
from bayes_sf.data.measurements import CONVERTED, Measurements
from bayes_sf.data.parsing.units import value_factor
from bayes_sf.physics.cross_sections import RAW_UNITS, per_reduced
from bayes_sf.physics.sizes import SIZES, Range, nucleus

FAR = 3.0
"""A factor beyond a function's range that no model and no measurement explains."""

_AREAS = ("nb", "pb", "fb", "ub", "mb", "b", "cm2")
_PER = {"dOmega-dE": "/sr/GeV", "dx-dQ2": "/GeV2", "dx-dy": ""}
_NATURAL = {"dOmega-dE": "GeV-3", "dx-dQ2": "GeV-4", "dx-dy": "GeV-2"}
_MOST_ROWS = 2000


class Finding(NamedTuple):
    opening: str
    """The first words of the warning, which are the same before and after any cut."""
    text: str


class _Rows(NamedTuple):
    """The points of one file and target, with the range of the function that they about equal."""

    points: pd.DataFrame
    value: np.ndarray
    error: np.ndarray
    range: Range

    @property
    def excess(self) -> float:
        """The typical factor by which the values surely lie above the range."""
        return float(np.median((self.value - 2 * self.error) / self.range.high))

    @property
    def shortfall(self) -> float:
        """The same, below the range."""
        largest = np.maximum(np.abs(self.value) + 2 * self.error, 1e-300)
        # Charm and beauty, which only colliders resolve well, are often printed without a label.
        is_collider = self.points["Q2"] / self.points["x"] > 1000
        return float(np.median(self.range.low * np.where(is_collider, 3e-3, 0.5) / largest))

    def misfit(self, values: np.ndarray) -> float:
        """The typical |ln| of these values over the middle of the range; infinite if outside it."""
        low, high = self.range
        if not np.mean((values >= low) & (values <= high)) > 0.7:
            return math.inf
        middle = np.where(low > 0, np.sqrt(low * high), high / 3)
        return float(np.nanmean(np.abs(np.log(values / middle))))


def findings(data: Measurements, process: str) -> list[Finding]:
    """One for each file and target whose values have no physical size."""
    if process not in SIZES or "Q2" not in data.points:
        return []
    points = data.points.assign(target=data.points.get("target", data.target or ""))
    converted = np.zeros(len(data), bool) | (data.observables == CONVERTED)
    found = []
    for (file, target), group in points.dropna(subset="Q2").groupby(["file", "target"], sort=False):
        sample = group.iloc[:: 1 + len(group) // _MOST_ROWS]
        at = {key: sample[key].to_numpy() for key in ("x", "Q2", "target")}
        sizes, index = SIZES[process](at), sample.index
        if sizes.leading is None:
            return []
        rows = _Rows(sample, data.value[index], data.error[index], sizes.ranges[sizes.leading])
        prefix = globs.prefix(str(file), data.files)
        has_unit = bool(converted[index].any())
        with np.errstate(all="ignore"):
            cause = _cause(rows, process, str(target), prefix, has_unit, data.unit is not None)
        if cause:
            on = f" on {target}" if "target" in data.points else ""
            opening = f"{file}: the values{on} imply"
            typical = np.argsort(rows.value / rows.range.high)[len(sample) // 2]
            low, high = (end[typical] for end in rows.range)
            text = (
                f"{opening} {sizes.leading} ≈ {rows.value[typical]:.2g} at x = "
                f"{at['x'][typical]:.3g}, Q² = {at['Q2'][typical]:.3g}, where {low:.2g} to "
                f"{high:.2g} is physical. {cause}"
            )
            found.append(Finding(opening, text))
    return found


def _cause(
    rows: _Rows, process: str, target: str, prefix: str, converted: bool, has_unit: bool
) -> str | None:
    mass = known.A if (known := nucleus(target)) else 1
    per_nucleus = f"--set '{prefix}per=nucleus'"
    if mass > 1 and rows.excess > 1 and rows.misfit(rows.value / mass) < math.inf:
        return (
            f"They look per nucleus, and must be per nucleon. Give {per_nucleus}, which divides "
            f"them by A = {mass:g}."
        )
    too_large = rows.excess > FAR
    if not too_large and not rows.shortfall > FAR:
        return None
    if not converted and not has_unit and (raw := _raw_cross_section(rows, process, mass)):
        observable, unit, divisor = raw
        return (
            f"They have the size of the raw cross section d²σ/{observable.replace('-', ' ')} in "
            f"{unit}{' per nucleus' if divisor > 1 else ''}. If so, give --observable "
            f"'{prefix}{observable}' --unit '{prefix}{unit}'{f' {per_nucleus}' * (divisor > 1)}."
        )
    level = np.median(np.abs(rows.value) / rows.range.high) * 1.5
    size = f"about {max(level, 1 / level):.2g} times too {'large' if too_large else 'small'}"
    if converted:
        cure = f"the unit is probably misstated. Give the right one with --unit '{prefix}UNIT'."
    else:
        cure = (
            "if they are a raw cross section, give --observable and --unit; if a constant factor "
            "is missing, --scale."
        )
    if too_large and (mass > 1 or not known):
        name = "" if known else f"--set '{prefix}target=NAME' "
        cure += f" If they are per nucleus, give {name}{per_nucleus}."
    if not too_large:
        cure += f" If they are of charm alone, give --set '{prefix}target={target} (flavour c)'."
    return f"They are {size}: {cure}"


def _raw_cross_section(rows: _Rows, process: str, mass: float) -> tuple[str, str, float] | None:
    """The observable, unit and number of nucleons that make the values most nearly physical."""
    if "y" not in rows.points:
        return None
    x, q2, y = (rows.points[key].to_numpy() for key in ("x", "Q2", "y"))
    misfits = {}
    for observable in RAW_UNITS:
        reduced = rows.value / per_reduced(observable, process, x, q2, y)
        for unit in (*(area + _PER[observable] for area in _AREAS), _NATURAL[observable]):
            for divisor in {1, mass}:
                scaled = reduced * value_factor(unit, "")[0] / divisor
                misfits[observable, unit, divisor] = rows.misfit(scaled)
    best = min(misfits, key=lambda guess: misfits[guess])
    return best if misfits[best] < math.inf else None
