"""Warnings that a fit may be wrong: a poor χ², or a source that the data pull too far.

They rest on the joint χ² fit whatever the method, since only that has a χ² distribution and
measures the sources.

Whether the functions of a result have a size that they can have.

The joint χ² fit behind the warnings of `results.scrutiny`, for methods that make none.
"""

import dataclasses
import math

import jax
import numpy as np
import pandas as pd

from bayes_sf.compiling import run_once
from bayes_sf.data import screening
from bayes_sf.data.draft import some
from bayes_sf.data.measurements import Measurements, place
from bayes_sf.estimators import chi2
from bayes_sf.estimators.elimination import needs_fitted_mean
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.padding import pad
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import SILENCE, InputError, Remarks, warning
from bayes_sf.physics.sizes import SIZES, Range
from bayes_sf.preparation.prepare import PreparationOptions, least_squares, prepare
from bayes_sf.preparation.setup import Setup
from bayes_sf.preparation.shared import Shared
from bayes_sf.results.from_estimate import is_joint_least_squares
from bayes_sf.uncertain import chi2_survival

UNLIKELY = 1e-3
"""The chance of each χ² warning on sound data."""
LARGE_SHIFT = 4.0


def of_joint_fit(setup: Setup, joint: Estimate) -> Remarks:
    """``joint`` is least squares over all of the noise, with no point counted twice."""
    shifts = SILENCE if joint.shifts is None else of_shifts(setup, np.asarray(joint.shifts))
    return of_chi2(setup, joint) + shifts


def of_chi2(setup: Setup, joint: Estimate) -> Remarks:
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
        f"{_likely_causes(setup)}"
    )


def of_cells(setup: Setup, each_alone: Estimate) -> Remarks:
    """For windows that share points: the worst of the cells' own least-squares fits."""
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


def _likely_causes(setup: Setup) -> str:
    causes = []
    cell = np.asarray(setup.problem.cell)
    axes = [key for key in ("x", "Q2") if setup.centres[key].notna().all()]
    at_centres = np.allclose(setup.points[axes], setup.centres[axes].iloc[cell], rtol=1e-6, atol=0)
    if not at_centres:
        cure = "narrow the --window or --bins" if setup.centred else "use --centring design"
        causes.append(f"the functions may vary within a cell ({cure})")
    settled = (*setup.functions, *setup.unknowns.fixed)
    if rest := [name for name in setup.process.functions if name not in settled]:
        causes.append(f"{' or '.join(rest)} may not be as assumed (--extract or --assume it)")
    causes.append("an error may be missing or misread (see bayes-sf inspect, and --treat)")
    causes.append("there may be outliers (sample --likelihood student-t)")
    return f"Likely causes: {'; '.join(causes)}."


def of_shifts(setup: Setup, shifts: np.ndarray) -> Remarks:
    """``shifts`` (S,) are the fitted ones, in the sources' own standard deviations."""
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


_FALSE_ALARMS = 1e-5
"""At most this often does noise alone take one of a result's numbers out of its range."""

_OF_SINGLE_CELLS = (
    "If a cell's points differ in x or Q², a short lever arm mistakes that for the dependence on "
    "y: narrow --window, and do not turn --centring off. Otherwise check --assume, or look there "
    "for a misprint (bayes-sf inspect), and cut it with --select."
)


def check(setup: Setup, results: pd.DataFrame) -> Remarks:
    """Refuse a result with a function far outside its range. Whole files were judged before.

    ``results`` has a row for each cell, with each function and its ``_err``.
    """
    data, sizes_at = setup.data, SIZES.get(setup.process.name)
    if sizes_at is None or data.is_invented or "size" in data.accepted or "Q2" not in results:
        return SILENCE
    cells = results[results["Q2"].notna()]
    at = {key: cells[key].to_numpy(float) for key in ("x", "Q2")}
    at["target"] = np.array(cells.get("target", [data.target or ""] * len(cells)), str)
    sizes = sizes_at(at)
    ranges = {name: sizes.ranges[name] for name in setup.functions if name in sizes.ranges}
    ranges = {name: ends for name, ends in ranges.items() if {name, f"{name}_err"} <= {*cells}}
    sigmas = math.sqrt(2 * math.log(max(1, len(cells) * len(ranges)) / _FALSE_ALARMS))
    for name, (low, high) in ranges.items():
        # A floor is judged only for whole files. One cell may lie anywhere down to zero.
        floor = np.where(low < 0, screening.FAR * low, -high)
        if (far := _outside(cells, name, Range(floor, screening.FAR * high), sigmas)).any():
            i = int(np.argmax(far))
            raise InputError(
                f"{name} has no physical size in {far.sum()} of {len(cells)} cells. At x = "
                f"{at['x'][i]:.3g}, Q² = {at['Q2'][i]:.3g} it is {cells[name].iloc[i]:.3g} ± "
                f"{cells[f'{name}_err'].iloc[i]:.2g}, where {low[i]:.2g} to {high[i]:.2g} is "
                f"physical. {sizes.cure or _OF_SINGLE_CELLS} {screening.AS_THEY_ARE}"
            )
    return SILENCE


def _outside(cells: pd.DataFrame, name: str, ends: Range, sigmas: float) -> np.ndarray:
    """(B,) where the function lies beyond the ends by so many of its errors."""
    value, margin = cells[name].to_numpy(float), sigmas * cells[f"{name}_err"].to_numpy(float)
    return np.asarray((value - margin > ends.high) | (value + margin < ends.low))


_ROUNDS = 4


def beside_sampler(setup: Setup, options: PreparationOptions) -> Estimate:
    """`least_squares`, not compiled. A few rounds of scaling the sources serve its warnings."""
    padded = pad(setup.problem)
    host = jax.device_get(padded.problem)

    def solve(mean: np.ndarray) -> Estimate:
        sources = np.hstack([host.sources, host.relative_sources * mean[:, None]])
        scaled = dataclasses.replace(host, sources=sources, relative_sources=sources[:, :0])
        return run_once(chi2, scaled)

    def estimate(problem: Problem) -> Estimate:
        mean = host.value
        for _ in range(_ROUNDS if needs_fitted_mean(host, options.error_scale) else 0):
            fitted = np.asarray(solve(mean).mean)
            mean = np.where(np.isnan(fitted), host.value, fitted)
        return dataclasses.replace(solve(mean), source_scale=mean)

    return padded.solve(estimate).estimate


def of_fit(
    data: Measurements, options: PreparationOptions, setup: Setup, method: str, estimate: Estimate
) -> Remarks:
    if is_joint_least_squares(setup, estimate, method):
        return of_joint_fit(setup, estimate)
    if setup.problem.overlap is None:
        return of_joint_fit(setup, least_squares(setup, options))
    # With each point at its nearest centre, none counts twice. That can hide a tension between
    # the points of one window, so the windows are tested too.
    disjoint = prepare(data, options)
    joint = least_squares(disjoint, options)
    each_alone = estimate if method.startswith("chi2") else least_squares(setup, options)
    overall = of_chi2(disjoint, joint)
    windows = SILENCE if overall.warnings else of_cells(setup, each_alone)
    return of_joint_fit(disjoint, joint) + windows


def of_shared_fit(shared: Shared, estimate: Estimate) -> Remarks:
    """A poor χ² has one more cause here, and the likeliest: what was shared."""
    if not estimate.details["converged"]:
        return SILENCE
    setup, opening = shared.setup, "Likely causes: "
    doubts = [
        f"{name} may not follow its form"
        if group.forms
        else f"{name} may not be common to these cells"
        for name, group in shared.groups.items()
    ]
    found = of_joint_fit(setup, estimate)
    warnings = (line.replace(opening, f"{opening}{'; '.join(doubts)}; ") for line in found.warnings)
    return Remarks(found.notes, tuple(warnings))
