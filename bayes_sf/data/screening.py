"""The checks of the points that an analysis uses: their kinematics, their size, and repeats.

`screened` runs them after the cuts, so that cutting the rows at fault cures a refusal. --accept
turns each of them off.

The check of size sets a file's values beside the physical range of the function that they about
equal, as a reduced cross section is about F2. If they lie far outside it, the refusal names the
likely cause, such as a raw cross section or values per nucleus.

A row that repeats the kinematics and the value of another is a copy, and counts once. A row that
repeats a value and its error under another beam energy would fake a lever arm in y. Nothing tells
which energy is the true one, so it is refused. Coarsely rounded values also agree by chance, and
neither rule applies where chance explains the number of such rows.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sf.data import experiments, names, options
from bayes_sf.data.draft import Refusal
from bayes_sf.data.measurements import CONVERTED, Measurements, equal_groups, place, take
from bayes_sf.data.numbers import steps, value_factor
from bayes_sf.physics.kinematics import RAW_UNITS, per_reduced
from bayes_sf.physics.sizes import SIZES, PhysicalRange, Place, nucleus
from bayes_sf.uncertain import chi2_survival

_NO_KINEMATICS = ("file", "line", "table", "experiment", "massless", "W2")
"""The columns of the points that do not tell one measurement from another."""
_OF_THE_BEAM = ("Elab", "sqrts", "y")
_ROUNDING = 2e-3
"""By this share a reprint may differ in x, Q² or y, which one table rounds and another derives."""
_RARE = 0.01
"""Repeated values count as a coincidence if the p-value of their number is at least this."""

FAR = 3.0
"""A factor beyond a function's range that no model and no measurement explains."""
AS_THEY_ARE = "To take the values as they are, add --accept size."
_NOT_AS_NAMED = (
    "Check that they are the quantity that their name says, and per nucleon. If they are in "
    "percent, give --scale 0.01."
)

_AREAS = ("nb", "pb", "fb", "ub", "mb", "b", "cm2")
"""With `_PER` and `_NATURAL`, the units in which values are tried as raw cross sections."""
_PER = {"dOmega-dE": "/sr/GeV", "dx-dQ2": "/GeV2", "dx-dy": ""}
_NATURAL = {"dOmega-dE": "GeV-3", "dx-dQ2": "GeV-4", "dx-dy": "GeV-2"}
_SYMBOLS = {"dOmega-dE": "dΩ dE′", "dx-dQ2": "dx dQ²", "dx-dy": "dx dy"}
_MOST_ROWS = 2000
"""A sample of this many rows is enough to judge the size of a file's values."""


def counted_once(data: Measurements) -> Measurements:
    """The data without their copies. Of each measurement the row with the largest error stays."""
    # Comparing whole rows is slow, and most values occur only once at their x.
    rows = pd.Series(data.value).duplicated(keep=False).to_numpy()
    has_energy = data.points.columns.isin(["Elab", "sqrts"]).any()
    keys = ["x"] if has_energy or data.quantity.any() else ["x", "y"]
    if not rows.any():
        return data
    if _pairs(_groups(data.points[rows], keys), data.value[rows]).max() + 1 == rows.sum():
        return data
    others = data.points.columns.difference([*_NO_KINEMATICS, *_OF_THE_BEAM])
    site, is_quantity = _groups(data.points, list(others)), data.quantity > 0
    knows_y = "y" in data.points and data.points["y"][~is_quantity].notna().all()
    beam = _groups(data.points, ["y"] if knows_y else list(_OF_THE_BEAM))
    # A published quantity does not depend on the beam.
    setting = equal_groups([site, np.where(is_quantity, 0, beam)])
    same = _pairs(setting, data.value)
    # The noise-free values of two planned experiments agree, and only their errors differ.
    of_several = pd.Series(experiments.of_rows(data)).groupby(same).transform("nunique") > 1
    same = _pairs(same, np.where(of_several, data.error, 0))
    if same.max() + 1 < len(data) and not _is_chance(data, setting, same):
        variance = (data.error**2 + (data.shifts**2).sum(axis=1)).astype(np.float32)
        kept = np.sort(pd.Series(variance).groupby(same).idxmax().to_numpy())
        copies = np.setdiff1d(np.arange(len(data)), kept)
        note = (
            f"{len(copies)} rows repeat the kinematics and the value of another, and are left out: "
            f"{_places(data, copies)}. If they are independent, give --accept repeats."
        )
        data, site = take(data, kept).noting(note), site[kept]
    if "Q2" in data.points and has_energy:
        apart = np.where(data.quantity > 0, np.arange(len(data)), -1)
        _refuse_other_energies(data, _pairs(site, apart))
    return data


def _groups(points: pd.DataFrame, keys: list[str]) -> np.ndarray:
    """(N,) numbers that are equal where the rows agree in those of these columns that exist."""
    group = np.zeros(len(points), int)
    for key in points.columns.intersection(keys):
        column = points[key]
        if key in ("x", "Q2", *_OF_THE_BEAM):
            values = column.fillna(0).to_numpy(float)
            # Among dense points, neighbours within the rounding would form one long chain.
            label = equal_groups([values], _ROUNDING)
            ends = pd.Series(values).groupby(label).agg(["min", "max"]).to_numpy()[label]
            is_chain = ends[:, 1] > ends[:, 0] * (1 + 2 * _ROUNDING)
            group = equal_groups([group, label, np.where(is_chain, values, 0)])
        else:
            group = _pairs(group, column.to_numpy())
    return group


def _pairs(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(N,) numbers from 0 that are equal where both the group and the value are."""
    label = pd.factorize(values, use_na_sentinel=False)[0]
    return np.asarray(pd.factorize(group * len(group) + label)[0])


def _is_chance(data: Measurements, group: np.ndarray, same: np.ndarray, share: float = 1.0) -> bool:
    """Whether rounding explains how many rows of a ``group`` are the ``same`` as an earlier one.

    Two measurements with the error σ round to one value with a probability of step / (2 √π σ).
    Each row has that chance with every other value of its group, times ``share``. The number of
    coincidences is then a Poisson variable, whose tail is that of a χ².
    """
    step = steps(data.value)
    if "exposure" in data.points:
        step = np.fmax(step, 1 / data.points["exposure"].to_numpy())
    own = data.error**2 + (0 if data.covariance is None else data.covariance.diagonal())
    chance = step / np.maximum(2 * np.sqrt(np.pi * own), np.maximum(step, 1e-300))
    rivals = pd.Series(same).groupby(group).transform("nunique").to_numpy() - 1
    expected, found = share * (chance @ rivals), len(same) - same.max() - 1
    return bool(expected > 0 and 1 - chi2_survival(2 * expected, 2 * found) > _RARE)


def _refuse_other_energies(data: Measurements, site: np.ndarray) -> None:
    """Refuse values that recur with their errors at another beam energy, beyond what chance gives.

    ``site`` (N,) is equal for the rows that differ only in their beam energy.
    """
    same = _pairs(_pairs(site, data.value), data.error)
    copies = np.flatnonzero(pd.Series(same).duplicated())
    further = pd.Series(site).duplicated().sum() - len(copies)
    # Where no value depends on the energy, the values are a plan or a model.
    if not len(copies) or not further:
        return
    # Equal errors are evidence only as far as the errors differ between the other rows.
    with np.errstate(all="ignore"):
        sizes = (data.error, (data.error / data.value).astype(np.float32))
    alike = max(pd.Series(_pairs(site, size)).duplicated().sum() for size in sizes) - len(copies)
    if _is_chance(data, site, same, (alike + 1) / (further + 1)):
        return
    first = data.points[["file", "line"]].iloc[copies[:3]].itertuples(index=False)
    cuts = [f"--select '{options.prefix(file, data.files)}line!={line}'" for file, line in first]
    problem = (
        f"{len(copies)} rows repeat the value and error of a point at another beam energy: "
        f"{_places(data, copies)}. A copy fakes a lever arm in y, and pulls FL and R toward zero. "
        f"Remove the copies, or cut each as in {' '.join(cuts)}. If they are measurements of "
        "their own, give --accept repeats."
    )
    raise Refusal([problem])


def _places(data: Measurements, rows: np.ndarray) -> str:
    rest = f" and {len(rows) - 3} more" if len(rows) > 3 else ""
    return "; ".join(place(data.points, row) for row in rows[:3]) + rest


class _FileValues(NamedTuple):
    """The points of one file and target, with the range of the function that they about equal."""

    points: pd.DataFrame
    value: np.ndarray
    error: np.ndarray
    range: PhysicalRange

    @property
    def excess(self) -> float:
        """The typical factor by which the values surely lie above the range."""
        return float(np.median((self.value - 2 * self.error) / self.range.high))

    @property
    def shortfall(self) -> float:
        """The typical factor by which the values surely lie below the range."""
        largest = np.maximum(np.abs(self.value) + 2 * self.error, 1e-300)
        # Charm and beauty, which only colliders resolve well, are often printed without a label.
        is_collider = self.points["Q2"] / self.points["x"] > 1000
        return float(np.median(self.range.low * np.where(is_collider, 3e-3, 0.5) / largest))

    def contains(self, values: np.ndarray) -> bool:
        """Whether most of these values are in the range."""
        return bool(np.mean((values >= self.range.low) & (values <= self.range.high)) > 0.7)

    def log_ratios(self, values: np.ndarray) -> np.ndarray:
        """The logarithm of each positive value over the middle of its range."""
        low, high = self.range
        middle = np.where(low > 0, np.sqrt(low * high), high / 3)
        return np.asarray(np.log(values / middle)[values > 0])

    def scatter(self, values: np.ndarray) -> float:
        """The interquartile range of the `log_ratios`, which no constant factor changes."""
        ratios = self.log_ratios(values)
        return float(np.ptp(np.quantile(ratios, [0.25, 0.75]))) if len(ratios) else 0.0


class _Guess(NamedTuple):
    """A reading of some values as a raw cross section, and the reduced values that it gives."""

    observable: str
    unit: str
    nucleons: float
    reduced: np.ndarray


def _check_size(data: Measurements, process: str) -> None:
    """Refuse each file and target whose values have no physical size."""
    if process not in SIZES or "Q2" not in data.points:
        return
    points = data.points.assign(target=data.points.get("target", data.target or ""))
    converted = np.zeros(len(data), bool) | (data.observables == CONVERTED)
    found = []
    points = points.assign(code=data.quantity).dropna(subset="Q2")
    for (file, target, _), group in points.groupby(["file", "target", "code"], sort=False):
        sample = group.iloc[:: 1 + len(group) // _MOST_ROWS]
        at = {key: sample[key].to_numpy() for key in ("x", "Q2", "target")}
        code, index = sample["code"].iloc[0], sample.index
        if not (expected := _expected(at, process, code)):
            continue
        name, size = expected
        value = np.abs(data.value[index]) if code > names.F2 else data.value[index]
        rows = _FileValues(sample, value, data.error[index], size)
        prefix = options.prefix(str(file), data.files)
        has_unit = bool(converted[index].any())
        with np.errstate(all="ignore"):
            if code > names.F2 or "/" in str(target):
                cause = _NOT_AS_NAMED if max(rows.excess, rows.shortfall) > FAR else None
            else:
                is_stated = bool(code) or data.unit is not None
                cause = _cause(rows, process, str(target), prefix, has_unit, is_stated)
        if cause:
            on = f" on {target}" if "target" in data.points else ""
            typical = np.argsort(rows.value / rows.range.high)[len(sample) // 2]
            low, high = (end[typical] for end in rows.range)
            found.append(
                f"{file}: the values{on} imply {name} ≈ {rows.value[typical]:.3g} at x = "
                f"{at['x'][typical]:.3g}, Q² = {at['Q2'][typical]:.5g}, where {low:.2g} to "
                f"{high:.2g} is physical. {cause} {AS_THEY_ARE}"
            )
    if found:
        raise Refusal(found)


def _expected(at: Place, process: str, code: int) -> tuple[str, PhysicalRange] | None:
    """The name and range of what the values of one target and quantity about equal, if known.

    For a quantity that may vanish or change its sign, the range is that of its magnitude.
    """
    name, ones = names.QUANTITIES[code], np.ones(len(at["x"]))
    if code and "/" in at["target"][0]:
        # Beyond the kinematic limit of the lighter target, a ratio of F2 grows without bound.
        high = np.where(at["x"] < 0.8, 1.5, np.inf)
        return ("a ratio", PhysicalRange(ones / 4, high)) if code == names.F2 else None
    if code == names.R:
        return name, PhysicalRange(0 * ones, ones)
    sizes = SIZES[{"g1": "polarized", "g2": "polarized", "g1/F1": "asymmetry"}.get(name, process)](
        at
    )
    if code <= names.F2:
        return (sizes.leading, sizes.ranges[sizes.leading]) if sizes.leading else None
    key = name.replace("/", "_")
    size = sizes.ranges.get(key) or sizes.ranges.get(key.replace("F", "W"))
    return (f"|{name}|", PhysicalRange(0 * ones, size.high)) if size else None


def _cause(
    rows: _FileValues, process: str, target: str, prefix: str, converted: bool, has_unit: bool
) -> str | None:
    """Say why the values are not of a physical size, and what cures it; None if they are.

    ``prefix`` is the ``FILES:`` for their file, and ``converted`` says that they were raw cross
    sections.
    """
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


def _as_raw(rows: _FileValues, process: str, mass: float) -> _Guess | None:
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


def screened(data: Measurements, process: str) -> Measurements:
    """The data with each measurement once. Those that cannot be what they seem are refused.

    The values must be in the unit of the process.
    """
    if data.conflicts is not None and "kinematics" not in data.accepted:
        for conflict in data.conflicts.stack().dropna().head(1):
            raise Refusal([str(conflict)])
    if data.is_invented:
        return data
    if "size" not in data.accepted:
        _check_size(data, process)
    return data if "repeats" in data.accepted else counted_once(data)
