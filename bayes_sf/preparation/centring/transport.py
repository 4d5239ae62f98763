"""How a function at a point follows from its value at the centre, along a reference."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayes_sf.data.columns import Arrays
from bayes_sf.preparation.centring.reference import Reference


class Moved(NamedTuple):
    """For R rows: ``θ(point) = ratio × θ(centre) + difference``, and then the row is scaled."""

    ratio: np.ndarray
    difference: np.ndarray
    scale: np.ndarray
    sources: np.ndarray


def move(
    method: str,
    reference: Reference,
    design: np.ndarray,
    at: Arrays,
    middle: Arrays,
    cell: np.ndarray,
    may_vanish: np.ndarray,
) -> Moved:
    """``at`` and ``middle`` hold each row's x and Q2, and those of its centre.

    A function follows the reference's ratio, or its difference where it may pass through zero.
    """
    pivot = {f"{key} centre": column for key, column in middle.items()}
    here, there = np.asarray(reference.values(at)), np.asarray(reference.values(middle))
    changes_here, changes_there = (reference.variations(place | pivot) for place in (at, middle))
    noise = np.sqrt(sum((change**2 for change in changes_there), np.zeros_like(there)))
    near_zero = may_vanish | (np.abs(there) <= 3 * noise) | (here * there <= 0)
    by_difference = np.stack([np.bincount(cell, each)[cell] > 0 for each in near_zero.T], axis=1)
    divisor = np.where(by_difference, 1.0, there)
    ratio = np.where(by_difference, 1.0, here / divisor)

    shifts = [
        (design * (at_point - ratio * at_centre)).sum(axis=1)
        for at_point, at_centre in zip(changes_here, changes_there, strict=True)
    ]
    sources = np.array(shifts).reshape(len(shifts), len(design)).T
    if method == "design":
        return Moved(ratio, here - ratio * there, np.ones(len(design)), sources)

    # The paper's first-order steps: the value moves in x, and the coefficients in Q².
    step_x = _step(reference, at, "x", middle["x"] - at["x"])
    step_q2 = np.zeros_like(here)
    if "Q2" in at:
        step_q2 = _step(reference, middle, "Q2", at["Q2"] - middle["Q2"])
    value_step, value = (design * step_x).sum(axis=1), (design * here).sum(axis=1)
    # σ/σ_fit means nothing where the reference cross section is about to change sign.
    by_factor = (method == "taylor") & (np.abs(value_step) < 0.9 * np.abs(value))
    scale = 1 + np.where(by_factor, value_step / np.where(by_factor, value, 1.0), 0.0)
    ratio = 1 + np.where(by_difference, 0.0, step_q2 / divisor)
    difference = step_q2 * by_difference - step_x * ~by_factor[:, None]
    return Moved(ratio / scale[:, None], difference / scale[:, None], scale, sources)


def _step(reference: Reference, at: Arrays, key: str, distance: np.ndarray) -> np.ndarray:
    """(R, K) the reference's slope along one variable, by autodiff, times the distance."""
    fixed = {name: jnp.asarray(column) for name, column in at.items()}
    _, slope = jax.jvp(lambda v: reference.values({**fixed, key: v}), (fixed[key],), (distance,))
    return np.asarray(slope)
