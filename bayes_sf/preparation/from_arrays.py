"""A Problem as measurements of a process of the user's own, so that every command takes it.

It has no kinematics. The cells are numbered from 1 in the column x, and the abscissa stands as y.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd

from bayes_sf.array_checks import is_concrete
from bayes_sf.data.measurements import Input, Measurements, digest
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import InputError
from bayes_sf.preparation.cells import Assignment

_NAME = "arrays"


@dataclass(frozen=True)
class ArrayInput(Input):
    cells: int = 0
    """Empty ones count too."""


def measurements(problem: Problem, names: Sequence[str]) -> Measurements:
    """Without ``names``, the functions are f0, f1, ..."""
    if not is_concrete(*jax.tree.leaves(problem)):
        raise InputError("Tables cannot be traced. Under jit, grad or vmap, use sf.estimators.")
    if problem.overlap is not None:
        raise InputError("The cells of this Problem share points. Give the data that it came from.")
    problem, (count, functions) = jax.device_get(problem), problem.shape
    names = names or [f"f{k}" for k in range(functions)]
    if len(set(names)) != len(names) or len(names) != functions:
        raise InputError(f"extract names the functions of a Problem. Give {functions} names.")
    points = {"file": _NAME, "line": np.arange(len(problem.value)), "x": problem.cell + 1.0}
    points |= {} if problem.abscissa is None else {"y": problem.abscissa}
    points |= {f"coef_{name}": each for name, each in zip(names, problem.design.T, strict=True)}
    additive, relative = problem.sources.shape[1], problem.relative_sources.shape[1]
    content = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(problem))
    return Measurements(
        pd.DataFrame(points | {"offset": problem.offset}),
        np.asarray(problem.value),
        np.asarray(problem.error),
        np.hstack([problem.sources, problem.relative_sources]),
        tuple(f"s{j}" for j in range(additive + relative)),
        np.arange(additive + relative) >= additive,
        None if problem.covariance is None else np.asarray(problem.covariance),
        inputs=(ArrayInput(_NAME, "Problem", digest(content), cells=count),),
        notes=("A Problem has no kinematics: x numbers its cells from 1, and y is its abscissa.",),
    )


def with_empty_cells(data: Measurements, cells: Assignment) -> Assignment:
    """Row b of a result is cell b of the Problem, also if some cells have no point."""
    if not data.inputs or not isinstance(given := data.inputs[0], ArrayInput):
        return cells
    centres = pd.DataFrame({"x": np.arange(given.cells) + 1.0, "Q2": np.nan})
    return cells._replace(cell=data.points["x"].to_numpy(int)[cells.point] - 1, centres=centres)
