"""The box in which ``positive`` keeps the functions of a process with `Process.limits`."""

import dataclasses

import numpy as np

from bayes_sf.bayes.density import Model
from bayes_sf.bayes.priors.box import BOX
from bayes_sf.bayes.priors.positive import POSITIVE
from bayes_sf.bayes.priors.prior import Grid, Prior
from bayes_sf.errors import InputError
from bayes_sf.preparation.setup import Setup


def within_limits(prior: Prior, grid: Grid, setup: Setup) -> tuple[Prior, Grid]:
    """Any other prior, or process, is left as it is."""
    if prior != POSITIVE or setup.process.limits is None:
        return prior, grid
    limits = setup.process.limits(setup.at_centres())
    quantities, ones = setup.quantities, np.ones(len(setup.centres))
    bounded = [quantities.names.index(name) for name in limits]
    slopes, constant = quantities.numerator[:, bounded], quantities.constant[:, bounded]
    size = np.stack([ones * limit for limit in limits.values()], axis=1)
    if len(setup.functions) == len(limits):
        inverse = np.linalg.inv(slopes)
        box = np.concatenate([inverse * size[:, None], -inverse @ constant[..., None]], axis=-1)
    else:
        box = _interval(setup, slopes[..., 0], constant, size)
    return BOX, dataclasses.replace(grid, bounds=box)


def _interval(
    setup: Setup, slopes: np.ndarray, constant: np.ndarray, size: np.ndarray
) -> np.ndarray:
    """(B, 1, 2) the half-width and the middle of what all limits (B, M) leave of one function."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.sort([(-size - constant) / slopes, (size - constant) / slopes], axis=0)
    low, high = ends[0].max(axis=1), ends[1].min(axis=1)
    if not (possible := low < high).all():
        x = setup.centres["x"].iloc[int(np.argmin(possible))]
        raise InputError(
            f"At x = {x:.4g} the assumption itself breaks the physical limits. Change it, or "
            "choose another prior."
        )
    return np.stack([high - low, high + low], axis=1)[:, None] / 2


def reflected(model: Model, functions: list[np.ndarray]) -> list[np.ndarray]:
    """A first-order shift can push draws (B, D) through a wall of the box. This turns them back."""
    if model.prior != BOX:
        return functions
    edges, middle = np.split(np.asarray(model.grid.bounds), [-1], axis=-1)
    cube = np.linalg.solve(edges, np.stack(functions, axis=1) - middle)
    return list(np.moveaxis(edges @ (2 * np.clip(cube, -1, 1) - cube) + middle, 1, 0))
