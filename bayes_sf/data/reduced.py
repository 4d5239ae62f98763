"""From the printed values to those that a process fits.

`from_raw` divides raw cross sections by their kinematic factors. `to_differences` makes differences
of polarized cross sections, from asymmetries or from opposite spin states.

A reduced neutral-current cross section has been divided either by Y₊ = 1 + (1 − y)² (massless), or
by Ỹ, which also holds the target's mass (massive). At low Q² the choice changes FL, so
`find_reduction` and `state_reduction` record it in the column ``massless``.
"""

import dataclasses

import numpy as np

from bayes_sf.data import screening
from bayes_sf.data.draft import some
from bayes_sf.data.measurements import (
    CONVERTED,
    REDUCED,
    Measurements,
    columns_of,
    equal_groups,
    place,
    require,
    scaled,
    take,
)
from bayes_sf.messages import InputError
from bayes_sf.physics.kinematics import (
    NEUTRINO_UNIT,
    PER_ANGLE,
    RAW_UNITS,
    per_reduced,
    per_reduced_elastic,
    y_plus,
    y_tilde,
)

_FORMS = ("Ỹ (massive)", "Y₊ (massless)")
_MOST_ROWS, _MOST_COLUMNS = 5000, 100
"""A sample of this size is searched for a raw cross section beside the reduced one."""


def to_reduced(data: Measurements, process: str) -> Measurements:
    """Convert the points to the unit of the process, and put them through `screening`."""
    return screening.screened(from_raw(data, process), process)


def from_raw(data: Measurements, process: str) -> Measurements:
    """Convert raw cross sections, with their errors, to the value that the process fits.

    That is the reduced cross section for nc and cc, (1/E) d²σ/dxdy for neutrino, and
    ε GE² + τ GM² for elastic. Other values and other processes are left as they are.
    """
    if process not in ("nc", "cc", "neutrino", "elastic") or data.observables is None:
        return data
    is_elastic, points = process == "elastic", data.points
    raw = np.isin(data.observables, [PER_ANGLE] if is_elastic else list(RAW_UNITS))
    if not raw.any():
        return data
    if not is_elastic and (data.asymmetry or "spin" in points or "transverse" in points):
        problem = f"the target is polarized, so these are not cross sections of {process}"
        data.refuse(raw, f"{problem}. Choose a polarized --process")
    x, q2, y = points.reindex(columns=["x", "Q2", "y"]).to_numpy(float).T
    for key, values in (("Q2", q2), ("y", y)):
        cure = "Add the column, or give the beam energy with --set Elab=GEV"
        data.refuse(raw & np.isnan(values), f"a raw cross section needs {key}. {cure}")
    energy = points["Elab"].to_numpy() if "Elab" in points else None
    factor, notes = np.ones(len(data)), []
    if is_elastic:
        mass = np.nan_to_num(np.asarray(points.get("lepton_mass", 0.0)))
        factor[raw] = 1 / per_reduced_elastic(q2, y, mass)[raw]
        notes.append(f"Converted {raw.sum()} values of dσ/dΩ, and their errors, to ε GE² + τ GM².")
    for observable in () if is_elastic else RAW_UNITS:
        if (rows := data.observables == observable).any():
            with np.errstate(all="ignore"):
                factor[rows] = 1 / per_reduced(observable, process, x, q2, y, energy)[rows]
            notes.append(
                f"Converted {rows.sum()} values of d²σ/{observable.replace('-', ' ')}, and their "
                f"errors, to the cross section of the process {process}."
            )
    problem = "no cross section exists at these kinematics. Check x, Q2 and the beam energy"
    data.refuse(~(np.isfinite(factor) & (factor > 0)), problem)
    if process == "nc":
        points = points.assign(massless=np.where(raw, 0.0, points.get("massless", np.nan)))
    kinds = np.where(raw, CONVERTED, data.observables)
    unit = NEUTRINO_UNIT if process == "neutrino" else None
    converted = scaled(data, factor).noting(*notes)
    return dataclasses.replace(converted, points=points, observables=kinds, unit=unit)


def find_reduction(data: Measurements) -> Measurements:
    """Find whether a table's values were divided by Ỹ or by Y₊, if it has the raw cross section
    too.

    Each unused column is tried as each raw cross section. Only the dependence of the ratio on the
    kinematics counts, and not its level, since units and nucleon counts are often misstated. A
    published quantity was divided by neither, and counts as massive.
    """
    points = data.points
    if data.quantity.any():
        flags = np.where(data.quantity > 0, 0.0, points.get("massless", np.nan))
        return dataclasses.replace(data, points=points.assign(massless=flags))
    reduced = data.observables is None and not data.asymmetry and data.process in ("nc", None)
    if data.extra is None or not reduced or "massless" in points or not {"Q2", "y"} <= {*points}:
        return data
    rows = slice(None, None, 1 + len(data) // _MOST_ROWS)
    x, q2, y = (points[role].to_numpy()[rows] for role in ("x", "Q2", "y"))
    energy = points["Elab"].to_numpy()[rows] if "Elab" in points else None
    targets = points["target"].to_numpy()[rows] if "target" in points else np.zeros(len(x))
    lever = np.log(y_tilde(x, q2, y) / y_plus(y))
    for observable in RAW_UNITS:
        if_massive = data.value[rows] * per_reduced(observable, "nc", x, q2, y, energy)
        for name in data.extra.columns[:_MOST_COLUMNS]:
            excess = np.log(if_massive / data.extra[name].to_numpy()[rows])
            if (massless := _form(excess, lever, targets)) is not None:
                note = (
                    f"{data.inputs[0].name}: the raw cross section {name!r} shows that the "
                    f"values were divided by {_FORMS[massless]}."
                )
                stated = points.assign(massless=float(massless))
                return dataclasses.replace(data, points=stated).noting(note)
    return data


def _form(excess: np.ndarray, lever: np.ndarray, targets: np.ndarray) -> int | None:
    """Tell the two reductions apart by a straight-line fit: 0 for massive, 1 for massless, or None.

    ``excess`` (N,) is the logarithm of the raw cross section that the values imply if they are
    massive, over the printed one. It is constant for each target if they are, and otherwise follows
    ``lever`` (N,), which is ln(Ỹ/Y₊).
    """
    usable = np.isfinite(excess + lever)
    if usable.sum() < max(4, len(usable) / 2):
        return None
    excess, lever, targets = excess[usable], lever[usable], targets[usable]
    for target in set(targets):
        excess[targets == target] -= np.median(excess[targets == target])
        lever[targets == target] -= np.median(lever[targets == target])
    # A few misprints must not decide.
    misfit = np.minimum(np.abs(excess), np.abs(excess - lever))
    sound = misfit <= 5 * np.quantile(misfit, 0.8) + 1e-9
    excess, lever = excess[sound], lever[sound] - lever[sound].mean()
    scatter = np.array([np.std(excess), np.std(excess - lever)])
    best = int(np.argmin(scatter))
    # The two forms are slopes of 0 and 1 against the lever.
    slope = excess @ lever / (lever @ lever)
    slope_error = scatter[best] / np.sqrt(lever @ lever)
    clear = scatter[best] < 0.03 and slope_error < 0.12 and abs(slope - best) < 0.3
    return best if clear else None


def state_reduction(data: Measurements, reduction: str | None) -> Measurements:
    """Apply ``--reduction`` to the points that leave it open; if none does, to all.

    A value that is converted from a raw cross section here is never touched.
    """
    if reduction is None:
        return data
    glob, _, reduction = reduction.rpartition(":")
    rows, wanted = data.rows_of(glob or "*", "--reduction"), float(reduction == "massless")
    rows = rows & (data.quantity == 0)
    known = np.array(data.points.get("massless", np.full(len(data), np.nan)), float)
    printed = rows if data.observables is None else rows & (data.observables == REDUCED)
    unstated, other = printed & np.isnan(known), printed & (known == 1 - wanted)
    files = some(list(dict.fromkeys(data.points["file"][other])))
    notes, warnings = [], []
    if other.any() and unstated.any():
        notes.append(f"--reduction {reduction} does not apply to {files}, known to use the other.")
    elif other.any():
        warnings.append(f"--reduction {reduction} overrides the other form, known for {files}.")
    if not printed[rows].all():
        notes.append("--reduction does not apply to raw cross sections, which need none.")
    known[unstated if unstated.any() else printed] = wanted
    points = data.points.assign(massless=known) if printed.any() else data.points
    notes = [note for note in notes if note not in data.notes]
    return dataclasses.replace(data, points=points).noting(*notes, warnings=warnings)


def to_differences(data: Measurements) -> Measurements:
    """Turn the values into differences Δσ between spin states, where the points allow it.

    That takes a column ``unpolarized`` beside an asymmetry, or a column ``spin``. Other data stay
    as they are.
    """
    if data.points.columns.isin(["unpolarized", "spin"]).any():
        problem = "a structure function cannot be fitted beside differences of cross sections"
        data.refuse(data.quantity > 0, f"{problem}. Fit them apart")
    if data.asymmetry and "unpolarized" in data.points:
        return _from_asymmetries(data)
    if data.asymmetry and "asymmetry_kind" not in data.points and not data.quantity.all():
        raise InputError(
            f"{place(data.points, int(np.argmin(data.quantity)))} does not say which asymmetry it "
            "is. Add a column obs with Apa, Ape, A1 or A2, or else a column unpolarized with each "
            "point's cross section."
        )
    return _from_spin_states(data) if "spin" in data.points else data


def _from_asymmetries(data: Measurements) -> Measurements:
    """Take Δσ = 2 A σ, with the unpolarized cross section σ as exact."""
    if (missing := data.points["unpolarized"].isna()).any():
        raise InputError(
            f"{place(data.points, int(np.argmax(missing)))} has no unpolarized cross section, "
            "though other points have. Give each its own, or drop that column and name the "
            "asymmetries in a column obs."
        )
    factor = 2 * data.points["unpolarized"].to_numpy(float)
    note = "Δσ = 2 A σ, with the unpolarized σ taken as exact; give its error as a % source."
    return dataclasses.replace(scaled(data, factor), asymmetry=False, notes=(*data.notes, note))


def _from_spin_states(data: Measurements) -> Measurements:
    """Take Δσ = σ(spin −1) − σ(spin +1), with its errors, for each pair at equal kinematics."""
    spin = require(data, "spin", "a difference of spin states")
    columns = [v for key, v in columns_of(data).items() if key not in ("spin", "exposure")]
    targets = [data.points["target"].to_numpy(str)] if "target" in data.points else []
    group = equal_groups([*targets, *map(np.nan_to_num, columns)])
    unpaired = (np.bincount(group) != 2) | (np.bincount(group, spin) != 0)
    problem = "these kinematics need exactly one row with spin +1 and one with spin -1"
    data.refuse(unpaired[group], f"{problem}. Add or remove a row")
    down, up = np.lexsort((spin, group)).reshape(-1, 2).T
    # A source that scales both states alike scales their difference. Any other adds to it.
    common = data.multiplicative & (data.sources[down] == data.sources[up]).all(axis=0)
    absolute, covariance = data.shifts, data.covariance
    if covariance is not None:
        covariance = covariance[down] - covariance[up]
        covariance = covariance[:, down] - covariance[:, up]
    first = take(data, down)
    return dataclasses.replace(
        first,
        points=first.points.drop(columns=["spin", "exposure"], errors="ignore"),
        value=data.value[down] - data.value[up],
        error=np.hypot(data.error[down], data.error[up]),
        sources=np.where(common, data.sources[down], absolute[down] - absolute[up]),
        multiplicative=common,
        covariance=covariance,
        notes=(*data.notes, f"Took σ(spin −1) − σ(spin +1) for {len(down)} pairs of rows."),
    )
