"""Why the values of a file are not of a physical size, and the options that cure it.

This serves the processes whose value is about one function, as a reduced cross section is F2.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data import globs
from bayes_sf.data.draft import Refusal
from bayes_sf.data.measurements import CONVERTED, Measurements
from bayes_sf.data.parsing.units import value_factor
from bayes_sf.physics.cross_sections import RAW_UNITS, per_reduced
from bayes_sf.physics.sizes import SIZES, Range, nucleus

FAR = 3.0
"""A factor beyond a function's range that no model and no measurement explains."""
AS_THEY_ARE = "To take the values as they are, add --accept size."

_AREAS = ("nb", "pb", "fb", "ub", "mb", "b", "cm2")
_PER = {"dOmega-dE": "/sr/GeV", "dx-dQ2": "/GeV2", "dx-dy": ""}
_NATURAL = {"dOmega-dE": "GeV-3", "dx-dQ2": "GeV-4", "dx-dy": "GeV-2"}
_SYMBOLS = {"dOmega-dE": "dΩ dE′", "dx-dQ2": "dx dQ²", "dx-dy": "dx dy"}
_MOST_ROWS = 2000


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

    def contains(self, values: np.ndarray) -> bool:
        """Whether most of these values are in the range."""
        return bool(np.mean((values >= self.range.low) & (values <= self.range.high)) > 0.7)

    def log_ratios(self, values: np.ndarray) -> np.ndarray:
        """ln of these values over the middle of the range, for those that are positive."""
        low, high = self.range
        middle = np.where(low > 0, np.sqrt(low * high), high / 3)
        return np.asarray(np.log(values / middle)[values > 0])

    def scatter(self, values: np.ndarray) -> float:
        """The quartiles' distance among the `log_ratios`, which no constant factor changes."""
        ratios = self.log_ratios(values)
        return float(np.ptp(np.quantile(ratios, [0.25, 0.75]))) if len(ratios) else 0.0


class _Guess(NamedTuple):
    """A reading of some values as a raw cross section."""

    observable: str
    unit: str
    nucleons: float
    reduced: np.ndarray


def check(data: Measurements, process: str) -> None:
    """Refuse each file and target whose values have no physical size."""
    if process not in SIZES or "Q2" not in data.points:
        return
    points = data.points.assign(target=data.points.get("target", data.target or ""))
    converted = np.zeros(len(data), bool) | (data.observables == CONVERTED)
    found = []
    for (file, target), group in points.dropna(subset="Q2").groupby(["file", "target"], sort=False):
        sample = group.iloc[:: 1 + len(group) // _MOST_ROWS]
        at = {key: sample[key].to_numpy() for key in ("x", "Q2", "target")}
        sizes, index = SIZES[process](at), sample.index
        if sizes.leading is None:
            return
        rows = _Rows(sample, data.value[index], data.error[index], sizes.ranges[sizes.leading])
        prefix = globs.prefix(str(file), data.files)
        has_unit = bool(converted[index].any())
        with np.errstate(all="ignore"):
            cause = _cause(rows, process, str(target), prefix, has_unit, data.unit is not None)
        if cause:
            on = f" on {target}" if "target" in data.points else ""
            typical = np.argsort(rows.value / rows.range.high)[len(sample) // 2]
            low, high = (end[typical] for end in rows.range)
            found.append(
                f"{file}: the values{on} imply {sizes.leading} ≈ {rows.value[typical]:.3g} at x = "
                f"{at['x'][typical]:.3g}, Q² = {at['Q2'][typical]:.5g}, where {low:.2g} to "
                f"{high:.2g} is physical. {cause} {AS_THEY_ARE}"
            )
    if found:
        raise Refusal(found)


def _cause(
    rows: _Rows, process: str, target: str, prefix: str, converted: bool, has_unit: bool
) -> str | None:
    mass = known.A if (known := nucleus(target)) else 1
    per_nucleus = f"--set '{prefix}per=nucleus'"
    too_large = rows.excess > FAR
    is_far = too_large or rows.shortfall > FAR
    is_per_nucleus = mass > 1 and rows.excess > 1 and rows.contains(rows.value / mass)
    may_be_raw = not converted and not has_unit and (is_far or not rows.contains(rows.value))
    if may_be_raw and (raw := _as_raw(rows, process, mass)):
        # Some unit fits by chance, and in some unit a raw cross section is near F2 or A F2. So
        # the dependence on the kinematics decides.
        before, after = rows.scatter(rows.value), rows.scatter(raw.reduced)
        needed = 0.8 * before - 0.05 if is_per_nucleus else before + 0.05
        if (is_far and after < needed) or before > max(1, 3 * after):
            whole = raw.nucleons > 1
            return (
                f"They have the size of the raw cross section d²σ/{_SYMBOLS[raw.observable]} in "
                f"{raw.unit}{' per nucleus' * whole}. If so, give --observable '{prefix}"
                f"{raw.observable}' --unit '{prefix}{raw.unit}'{f' {per_nucleus}' * whole}."
            )
    if is_per_nucleus:
        return (
            f"They look per nucleus, and must be per nucleon. Give {per_nucleus}, which divides "
            f"them by A = {mass:g}."
        )
    if not is_far:
        return None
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
    if not too_large and level > 1e-4:
        cure += f" If they are of charm alone, give --set '{prefix}target={target} (flavour c)'."
    return f"They are {size}: {cure}"


def _as_raw(rows: _Rows, process: str, mass: float) -> _Guess | None:
    """The reading that brings the values nearest to the middle of their range, if any is in it."""
    if "y" not in rows.points:
        return None
    x, q2, y = (rows.points[key].to_numpy() for key in ("x", "Q2", "y"))
    guesses, areas = [], (*_AREAS, "1e-38 cm2") if process == "neutrino" else _AREAS
    for observable in RAW_UNITS:
        reduced = rows.value / per_reduced(observable, process, x, q2, y)
        for unit in (*(area + _PER[observable] for area in areas), _NATURAL[observable]):
            factor = value_factor(unit, "")[0]
            guesses += [_Guess(observable, unit, n, reduced * factor / n) for n in {1, mass}]
    fitting = [guess for guess in guesses if rows.contains(guess.reduced)]
    # A power of ten in the unit can pass for a mass number, and is the likelier of the two.
    fitting = [guess for guess in fitting if guess.nucleons == 1] or fitting
    return min(fitting, key=lambda each: np.abs(rows.log_ratios(each.reduced)).mean(), default=None)
