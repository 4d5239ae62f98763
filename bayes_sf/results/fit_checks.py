"""Checks of a finished fit or posterior: its χ², its sources' shifts, and the size of its
functions.

A poor χ² or a source that is pulled too far gives a warning with its likely causes. Both rest on
the joint χ² fit, whatever the method, since only that has a χ² distribution and measures the
sources. A function of a size that physics excludes is refused.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_sf.data import screening
from bayes_sf.data.draft import some
from bayes_sf.data.measurements import Measurements, place
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.messages import SILENCE, InputError, Remarks, warning
from bayes_sf.physics.sizes import SIZES
from bayes_sf.preparation.prepare import PreparationOptions, least_squares, prepare
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.shared import Shared
from bayes_sf.results.from_estimate import is_joint_least_squares
from bayes_sf.uncertain import chi2_survival

_FALSE_ALARMS = 1e-5
"""The largest accepted probability that noise alone takes any value out of its physical range."""
_OF_SINGLE_CELLS = (
    "If a cell's points differ in x or Q², a short lever arm mistakes that for the dependence on "
    "y: narrow --window, and do not turn --centring off. Otherwise check --assume, or look there "
    "for a misprint (bayes-sf inspect), and cut it with --select."
)

UNLIKELY = 1e-3
"""The chance that sound data draw the warning of a high χ², and likewise that of a low one."""
LARGE_SHIFT = 4.0
"""A source that is shifted by more standard deviations than this draws a warning."""


def of_joint_fit(setup: Setup, joint: Estimate, doubts: Sequence[str] = ()) -> Remarks:
    """Check the χ² and the shifts of least squares over all the noise, with no point counted twice.

    ``doubts`` are further causes that a poor χ² may have, which are named first.
    """
    shifts = SILENCE if joint.shifts is None else of_shifts(setup, np.asarray(joint.shifts))
    return of_chi2(setup, joint, doubts) + shifts


def of_chi2(setup: Setup, joint: Estimate, doubts: Sequence[str] = ()) -> Remarks:
    """Warn if the χ² of the joint fit lies in either tail of its distribution."""
    chi2, ndf = float(joint.chi2), int(joint.ndf)
    p_value = chi2_survival(chi2, ndf) if ndf else 0.5
    if 1 - p_value < UNLIKELY:
        return warning(
            f"χ²/ndf = {chi2:.1f}/{ndf} is very unlikely: the errors may be too large. One that is "
            "read as uncorrelated may be common to the points (--treat 'LABEL=multiplicative'), or "
            "a total may be counted beside its parts (--treat 'LABEL=ignore')."
        )
    if not p_value < UNLIKELY:
        return SILENCE
    pulls = np.nan_to_num(np.asarray(joint.pulls))
    worst = int(np.argmax(np.abs(pulls)))
    return warning(
        f"χ²/ndf = {chi2:.1f}/{ndf} is very unlikely, so the errors of the results are too small. "
        f"The worst point is {place(setup.points, worst)}, at {pulls[worst]:+.1f}σ. "
        f"{_likely_causes(setup, doubts)}"
    )


def _of_windows(setup: Setup, each_alone: Estimate) -> Remarks:
    """Warn of the worst χ² among the cells' own fits, for windows that share points."""
    sizes = setup.centres["n"].to_numpy()
    chi2, ndf = np.asarray(each_alone.cell_chi2), sizes - len(setup.functions)
    tested = np.flatnonzero((ndf > 0) & np.isfinite(chi2))
    p_values = [chi2_survival(chi2[cell], ndf[cell]) for cell in tested]
    # Bonferroni's bound holds however the cells are correlated.
    if not p_values or min(p_values) * len(tested) >= UNLIKELY:
        return SILENCE
    worst = tested[np.argmin(p_values)]
    centre = setup.centres.iloc[worst][["x", "Q2"]].dropna()
    where = ", ".join(f"{key} = {value:.4g}" for key, value in centre.items())
    return warning(
        f"χ²/ndf = {chi2[worst]:.1f}/{ndf[worst]} in the cell at {where} is very unlikely, so its "
        f"errors are too small. {_likely_causes(setup)}"
    )


def _likely_causes(setup: Setup, doubts: Sequence[str] = ()) -> str:
    causes, cell = list(doubts), np.asarray(setup.problem.cell)
    axes = [key for key in ("x", "Q2") if setup.centres[key].notna().all()]
    at_centres = np.allclose(setup.points[axes], setup.centres[axes].iloc[cell], rtol=1e-6, atol=0)
    if not at_centres:
        cure = "narrow the --window or --bins" if setup.centred else "use --centring design"
        causes.append(f"the functions may vary within a cell ({cure})")
    settled = (*setup.functions, *setup.fixed)
    if rest := [name for name in setup.process.functions if name not in settled]:
        causes.append(f"{' or '.join(rest)} may not be as assumed (--extract or --assume it)")
    causes.append("an error may be missing or misread (see bayes-sf inspect, and --treat)")
    causes.append("there may be outliers (sample --likelihood student-t)")
    return f"Likely causes: {'; '.join(causes)}."


def of_shifts(setup: Setup, shifts: np.ndarray) -> Remarks:
    """Warn of large fitted ``shifts`` (S,), which are in the sources' own standard deviations."""
    origin = np.array([each.origin for each in setup.sources if each.fitted], str)
    large, of_reference = np.abs(shifts) > LARGE_SHIFT, origin == "centring"
    remarks = SILENCE
    if (large & of_reference).any():
        remarks += warning(
            f"The centring reference shifts by {np.abs(shifts[of_reference]).max():.1f}σ, so it "
            "does not describe the data. Narrow the --window, or give a better --reference."
        )
    largest_first = [s for s in np.argsort(-np.abs(shifts)) if large[s] and not of_reference[s]]
    names = setup.source_names
    for s in (s for s in largest_first if origin[s] != "data"):
        remarks += warning(
            f"The data pull the source '{names[s]}' by {shifts[s]:+.1f}σ, so they contradict it. "
            "Check that value, widen its error, or extract the function."
        )
    if not (pulled := [s for s in largest_first if origin[s] == "data"]):
        return remarks
    listing = some([f"'{names[s]}' by {shifts[s]:+.1f}σ" for s in pulled], len(pulled))
    cause = "Its size may be understated, or it may hide a wrong model or data sets that disagree"
    cure = f"If it is not common to the points, give --treat '{names[pulled[0]]}=uncorrelated'"
    if not setup.sources[pulled[0]].multiplicative:
        cure = f"If it scales the values, give --treat '{names[pulled[0]]}=multiplicative'"
    return remarks + warning(f"The data pull the source {listing}. {cause}. {cure}.")


def check(setup: Setup, results: pd.DataFrame) -> Remarks:
    """Refuse a result with a function far outside its physical range.

    ``results`` has a row for each cell, with each function and its ``_err``. Whole files were
    judged when they were read.
    """
    data, sizes_at = setup.data, SIZES.get(setup.process.name)
    if sizes_at is None or data.is_invented or "size" in data.accepted or "Q2" not in results:
        return SILENCE
    targets = results.get("target", pd.Series(data.target, results.index)).astype(str)
    cells = results[results["Q2"].notna() & ~targets.str.contains("/")]
    if cells.empty:
        return SILENCE
    at = {key: cells[key].to_numpy(float) for key in ("x", "Q2")}
    at["target"] = np.array(cells.get("target", [data.target or ""] * len(cells)), str)
    sizes = sizes_at(at)
    names = [n for n in setup.functions if n in sizes.ranges and {n, f"{n}_err"} <= {*cells}]
    sigmas = math.sqrt(2 * math.log(max(1, len(cells) * len(names)) / _FALSE_ALARMS))
    for name in names:
        (low, high), (value, error) = sizes.ranges[name], cells[[name, f"{name}_err"]].to_numpy().T
        # A positive floor is judged only for whole files. One cell may fluctuate far below it.
        floor, margin = np.where(low < 0, screening.FAR * low, -high), sigmas * error
        if (far := (value - margin > screening.FAR * high) | (value + margin < floor)).any():
            i = int(np.argmax(far))
            raise InputError(
                f"{name} has no physical size in {far.sum()} of {len(cells)} cells. At x = "
                f"{at['x'][i]:.3g}, Q² = {at['Q2'][i]:.3g} it is {value[i]:.3g} ± {error[i]:.2g}, "
                f"where {low[i]:.2g} to {high[i]:.2g} is physical. "
                f"{sizes.cure or _OF_SINGLE_CELLS} {screening.AS_THEY_ARE}"
            )
    return SILENCE


def of_fit(
    data: Measurements, options: PreparationOptions, setup: Setup, method: str, estimate: Estimate
) -> Remarks:
    """Check a fit of free cells, and make the joint χ² fit for that if its method is another."""
    if is_joint_least_squares(setup, estimate, method):
        return of_joint_fit(setup, estimate)
    if setup.problem.overlap is None:
        return of_joint_fit(setup, least_squares(setup, options))
    # With each point at its nearest centre, none counts twice. That can hide a tension between
    # the points of one window, so the windows are tested too.
    disjoint = prepare(data, options)
    joint = least_squares(disjoint, options)
    each_alone = estimate if method.startswith("chi2") else least_squares(setup, options)
    windows = SILENCE if of_chi2(disjoint, joint).warnings else _of_windows(setup, each_alone)
    return of_joint_fit(disjoint, joint) + windows


def of_shared_fit(shared: Shared, estimate: Estimate) -> Remarks:
    """Check a fit with common values or forms, which are the likeliest cause of a poor χ²."""
    doubts = [
        f"{name} may not {'follow its form' if group.forms else 'be common to these cells'}"
        for name, group in shared.groups.items()
    ]
    converged = estimate.details["converged"]
    return of_joint_fit(shared.setup, estimate, doubts) if converged else SILENCE
