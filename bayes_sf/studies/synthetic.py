"""Synthetic measurements, drawn around a known truth.

`synthetic` evaluates true functions on a grid of kinematics, combines them with the coefficients of
a process, and adds the noise of one pseudo-experiment from `toys`. Its `Measurements` serve every
command as real ones do. Without inputs, ``compare``, ``calibrate`` and ``demo`` run on them.
"""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from os import PathLike, fspath

import numpy as np
import pandas as pd

from bayes_sf.data.measurements import Input, Measurements, columns_of, complete_columns, digest
from bayes_sf.data.reading import read_inputs
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError, choose
from bayes_sf.physics.curves import assumed as truths
from bayes_sf.physics.curves.assumed import KnownOptions
from bayes_sf.physics.curves.given import Given
from bayes_sf.physics.kinematics import fixed_target_s
from bayes_sf.physics.processes import PROCESSES
from bayes_sf.physics.terms import coefficients_of
from bayes_sf.preparation import assumptions
from bayes_sf.preparation.assumptions import ProcessReading, known_at
from bayes_sf.studies.toys import Experiment, checked_seed
from bayes_sf.usercode import Function, call_by_name

_BEAM = 200.0
"""The built-in grids with Q² belong to a beam of this energy, in GeV, on a fixed target."""


def synthetic(
    truth: Given | PathLike[str] | Mapping[str, object] | None = None,
    *,
    process: str | Function = "fg",
    grid: str | pd.DataFrame | dict[str, object] = "xy",
    error: float | Function | None = None,
    sources: Mapping[str, float | Function] | None = None,
    noise: str | None = "normal",
    nu: float = 5.0,
    exposure: float | None = None,
    errors: str = "true",
    bias: float = 0.0,
    seed: int = 0,
    assume: str | Sequence[str] | Mapping[str, object] | None = None,
    pdf: str | PathLike[str] | None = None,
) -> Measurements:
    """Make synthetic data. The defaults give the built-in study: 20 x values by 10 y values.

    Args:
        truth: A dict of functions of x and Q2 or of ``[C, α, β]``, or a function returning one.
        grid: ``"xy"``, ``"xq2"``, ``"irregular"``, or a table of kinematics.
        error: A fraction of the mean, or a function of the kinematics and ``mean`` that returns
            absolute errors. By default it grows with y, from 2 % to 10 %.
        sources: Multiplicative sources by name: each a fraction, or a function that returns them.
        noise: ``"normal"``, ``"log-normal"``, ``"student-t"`` (with ``nu``), ``"poisson"`` (with
            ``exposure`` counts per unit of value), or None for the means themselves.
        errors: Print the ``"true"`` errors, or recompute them from the drawn ``"data"``.
        bias: Move each point's mean at random by up to this fraction.
        assume: What the process needs beside its functions, such as ``"R=R1998"`` for A∥ and A⊥.
        pdf: The folder of an LHAPDF set, for the truth ``"pdf"``.
    """
    table = _grid(grid, checked_seed(seed)) if isinstance(grid, str) else pd.DataFrame(grid)
    extra = {} if exposure is None else {"exposure": exposure}
    reading = ProcessReading(process=process)
    data = read_inputs([table.assign(value=1.0, error=0.1, **extra)], reading)
    data = dataclasses.replace(data, inputs=(Input("synthetic data", "synthetic", ""),))
    chosen = assumptions.choose_process(data, reading.process)
    shapes = truths.parse_truth(fspath(truth) if isinstance(truth, PathLike) else truth)
    columns, options = columns_of(data), KnownOptions(assume=assume, pdf=pdf)
    known = known_at(data, chosen, options)
    shapes = truths.BUILT_IN if shapes is None else shapes
    functions = truths.evaluate(shapes, chosen, complete_columns(data), options)
    for message in truths.remarks(shapes, chosen, complete_columns(data), options).warnings:
        warnings.warn(message, stacklevel=2)
    coefficients = coefficients_of(data, chosen, list(functions), known)
    mean = np.sum([coefficients[name] * functions[name] for name in functions], axis=0)
    columns |= {"mean": mean}

    def evaluate(entry: float | np.ndarray | Function, what: str) -> np.ndarray:
        result = call_by_name(entry, columns, what) if callable(entry) else entry
        if np.shape(result) not in ((), mean.shape):
            raise InputError(f"{what} must be a number, or one for each point.")
        return np.asarray(result, float) * np.ones(len(mean))

    if error is None:
        error = 0.02 + 0.08 * np.nan_to_num(columns.get("y", 0.5), nan=0.5) ** 2
    size = evaluate(error, "error") * (1 if callable(error) else np.abs(mean))
    shifts = [evaluate(entry, f"The source {name}") for name, entry in (sources or {}).items()]
    relative = np.array(shifts).reshape(len(shifts), len(mean)).T
    mean = truths.with_random_bias(mean, bias, seed)
    problem = Problem.from_arrays(np.ones((len(mean), 1)), mean, size, relative_sources=relative)
    if noise is not None:
        experiment = Experiment.of(
            problem, seed, noise, nu=nu, exposure=columns.get("exposure"), errors=errors
        )
        problem = experiment.measured(experiment.draw(np.zeros(1, int))[:, 0])
    value = np.array(problem.value)
    conventions = {key: each for key, each in chosen.conventions.items() if key not in columns}
    return dataclasses.replace(
        data,
        points=data.points.assign(file="synthetic data", **conventions),
        value=value,
        error=np.array(problem.error),
        sources=relative,
        source_names=tuple(sources or ()),
        multiplicative=np.ones(len(shifts), bool),
        process=chosen.name if chosen.name in PROCESSES else None,
        inputs=(Input("synthetic data", "synthetic", digest(value.tobytes())),),
        notes=("These data are synthetic.",),
        warnings=(),
    )


def _grid(name: str, seed: int) -> pd.DataFrame:
    """Make the kinematics of a built-in grid of 200 points."""
    name = choose(name, ("xy", "xq2", "irregular"), "grid")
    x, y = np.repeat(np.geomspace(0.02, 0.7, 20), 10), np.tile(np.linspace(0.05, 0.95, 10), 20)
    if name == "xy":
        return pd.DataFrame({"x": x, "y": y})
    if name == "xq2":
        x, q2 = np.repeat(np.linspace(0.2, 0.7, 20), 10), np.tile(np.linspace(7, 70, 10), 20)
        return pd.DataFrame({"x": x, "Q2": q2, "Elab": _BEAM})
    rng = np.random.default_rng([seed, 2])
    x, y = 0.02 * 35 ** rng.uniform(size=200), rng.uniform(0.05, 0.95, 200)
    return pd.DataFrame({"x": x, "Q2": fixed_target_s(_BEAM) * x * y, "y": y})
