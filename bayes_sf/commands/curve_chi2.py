"""The χ² of the data against a curve, with the sources profiled: the test of a theory.

    χ² = min over b of  rᵀ D⁻¹ r + Σ b²,   r = value − prediction − Σ s b

D is the points' own covariance, and b the shift of the source s. Every source counts, also one that
a fit only propagates. The table ``published_chi2`` has a row with the curve's own sources and a row
without. A curve that gives all functions predicts each point at its own x and Q². The functions
that it lacks are fitted, freely in each cell.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd

from bayes_sf.data.measurements import Measurements, complete_columns, take
from bayes_sf.estimators.elimination import PointNoise, eliminate
from bayes_sf.messages import note, warning
from bayes_sf.physics.curves.curve import Curves, shifts_of, values_of, words_of
from bayes_sf.physics.process import settled_by
from bayes_sf.preparation.prepare import PreparationOptions, least_squares, prepare
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.propagation import shifts_of_means
from bayes_sf.uncertain import chi2_survival

_OWN_CELLS = dict.fromkeys(("cells", "window", "bins", "kernel"))
"""With these options unset, each distinct x and Q² is a cell of its own."""


def add_table(
    result: Extraction, curves: Curves, data: Measurements, options: PreparationOptions
) -> None:
    """Give the result its table ``published_chi2``, from ``data`` that have passed the cuts.

    Points outside the curve's range take no part.
    """
    functions = result.info["derivation"]["functions"]
    used, settled = _testable(result, curves, functions)
    words = words_of(curves)
    at = complete_columns(data)
    inside = np.all([np.ones(len(data), bool), *(c.holds(at) for c in used.values())], axis=0)
    if not used or not inside.any():
        why = "no point lies in its range" if used else f"it fixes none of {', '.join(functions)}"
        result.remark(warning(f"The data have no χ² against {words}: {why}."))
        return
    if not inside.all():
        text = f"The χ² against {words} leaves out {np.sum(~inside)} points outside its range."
        result.remark(note(text))
    data, free = take(data, np.flatnonzero(inside)), [f for f in functions if f not in settled]
    options = options.replace(select=None, extract=free or functions, derive=None)
    if not free or not (options.window or options.bins or isinstance(options.cells, str)):
        options = options.replace(**_OWN_CELLS, centring="none")
    versions = {"with": used} if any(each.sources for each in used.values()) else {}
    versions["without"] = {name: each.replace(sources=()) for name, each in used.items()}
    rows = []
    for uncertainty, each in versions.items():
        value, ndf = (_with_free_functions if free else _predicted)(each, data, options)
        rows.append((words, uncertainty, value, ndf, chi2_survival(value, ndf) if ndf else np.nan))
    columns = ["curve", "uncertainty", "chi2", "ndf", "p_value"]
    result.tables["published_chi2"] = pd.DataFrame(rows, columns=columns)
    if free:
        result.remark(note(f"In the χ² against {words}, {', '.join(free)} is free in each cell."))


def _testable(result: Extraction, curves: Curves, functions: list[str]) -> tuple[Curves, list[str]]:
    """Return the curves that fix extracted functions, and those functions. R may stand for FL."""
    used = {name: curves[name] for name in functions if name in curves}
    for name in (name for name in curves if name not in functions):
        fixed = settled_by(result.process, [name])
        if fixed and fixed[0] in functions and not used:
            return {name: curves[name]}, fixed
    return used, list(used)


def _predicted(
    curves: Curves, data: Measurements, options: PreparationOptions
) -> tuple[float, int]:
    """Return χ² and its degrees of freedom, for curves that give every function."""
    setup = prepare(data, options)
    problem, at = setup.problem, setup.at_centres()
    curves = {name: curves[name] for name in setup.functions}
    values, design = np.asarray(values_of(curves, at)), np.asarray(problem.design)
    mean = np.asarray(problem.mean(values))
    of_curve = np.einsum("nk,snk->ns", design, shifts_of(curves, at)[:, np.asarray(problem.cell)])
    problem = problem.scaled_to(problem.value if options.error_scale == "data" else jnp.array(mean))
    further = [np.asarray(problem.sources), shifts_of_means(setup, values), of_curve]
    problem = problem.replace(sources=np.hstack(further))
    noise = PointNoise.of(problem, jnp.ones(len(values), bool))
    nothing_free = eliminate(problem, noise, jnp.zeros((*values.shape, 0)))
    solution = nothing_free.solve(problem, noise.whiten((problem.value - mean)[:, None]))
    return float(jnp.sum(solution.residuals**2)), len(mean)


def _with_free_functions(
    curves: Curves, data: Measurements, options: PreparationOptions
) -> tuple[float, int]:
    """Return χ² and its degrees of freedom, from a fit that assumes the curves."""
    stated = options.changed().get("assume", ())
    assert isinstance(stated, tuple)
    setup = prepare(data, options.replace(assume=[*stated, *curves.items()]))
    estimate = least_squares(setup, options)
    if setup.propagated:
        further = shifts_of_means(setup, np.asarray(estimate.values))
        problem = setup.problem.replace(sources=np.hstack([setup.problem.sources, further]))
        estimate = least_squares(dataclasses.replace(setup, problem=problem), options)
    return float(estimate.chi2), int(estimate.ndf)
