"""The errors that a user's method states, where they are not those that the data's noise gives."""

import dataclasses

import numpy as np
from scipy import sparse

from bayes_sf.core.estimate import Estimate
from bayes_sf.errors import InputError
from bayes_sf.preparation.setup import Setup
from bayes_sf.remarks import SILENCE, Remarks, note
from bayes_sf.uncertain.linear import Linear, Response, root

_PART = ("method", "stated by the method")
_LARGEST = 4000
"""Results, for a dense covariance of them."""


def applied(linear: Linear, setup: Setup, estimate: Estimate) -> tuple[Linear, Remarks]:
    """``linear`` holds what the noise gives through the projector.

    What an Estimate has beyond that, such as a posterior's share of the prior, becomes one more
    part of the budget. Otherwise all parts are scaled. Propagated sources come on top, unchanged.
    """
    if not estimate.errors_from:
        return linear, SILENCE
    names, solved = setup.functions, np.asarray(estimate.solved)
    fitted = np.arange(len(linear.noise.sign)) < len(linear.noise.sign) - len(setup.propagated)
    of_noise = _scaled(linear, names, np.ones(estimate.values.shape), fitted, propagated=0.0)
    found = np.nan_to_num(np.stack([of_noise.error(name) for name in names], axis=1))
    stated = np.nan_to_num(estimate.errors)
    if estimate.errors_from == "jacobian" or np.allclose(found, stated, rtol=1e-7, atol=0):
        blind = np.count_nonzero((stated[solved] == 0).any(axis=1))
        if blind and estimate.errors_from == "jacobian":
            raise InputError(
                f"In {blind} cells a result has no derivative by the data, so its error would be "
                "0. If the method rounds, or stops gradients, have it return its errors too."
            )
        return linear, SILENCE

    ratio = stated / np.where(found > 0, found, np.inf)
    shown = ratio[found > 0]
    words = "The data's noise gives no error through the method's response. "
    if shown.size:
        words = (
            f"The method's errors are {shown.min():.3g} to {shown.max():.3g} times those that the "
            "data's noise gives through its response. "
        )
    larger = (stated >= found * (1 - 1e-7)).all()
    if estimate.errors_from == "estimate" and larger and stated.size <= _LARGEST:
        excess = np.nan_to_num(estimate.covariance() - of_noise.covariance(names))
        words += f"The budget shows the rest as {_PART[1]!r}."
        return _with_part(linear, names, *root(excess), fitted), note(words)
    linear = _scaled(linear, names, ratio, fitted, propagated=1.0)
    if (alone := np.flatnonzero((found == 0) & (stated > 0))).size:
        columns = np.zeros((stated.size, len(alone)))
        columns[alone, np.arange(len(alone))] = stated.ravel()[alone]
        linear = _with_part(linear, names, columns, np.ones(len(alone)), fitted)
    return linear, note(words + "The budget and the covariance are scaled to them.")


def _scaled(
    linear: Linear, names: tuple[str, ...], ratio: np.ndarray, fitted: np.ndarray, propagated: float
) -> Linear:
    """Each function's response (B, K) times ``ratio``, but for the sources that are not fitted."""

    def scaled(column: Response, factor: np.ndarray) -> Response:
        own = sparse.csr_array(sparse.diags_array(factor) @ column.own)
        shifts = column.shifts * np.where(fitted, factor[:, None], propagated)
        return Response(column.value, own, column.gain * factor[:, None], shifts)

    changed = {name: scaled(linear.columns[name], ratio[:, k]) for k, name in enumerate(names)}
    return linear.with_columns({**linear.columns, **changed})


def _with_part(
    linear: Linear,
    names: tuple[str, ...],
    shifts: np.ndarray,
    signs: np.ndarray,
    fitted: np.ndarray,
) -> Linear:
    """With further sources (B K, M). The propagated ones stay last."""
    noise, place = linear.noise, [int(fitted.sum())] * len(signs)

    def extended(name: str, column: Response) -> Response:
        more = shifts[names.index(name) :: len(names)] if name in names else 0.0
        return dataclasses.replace(column, shifts=np.insert(column.shifts, place, more, axis=1))

    noise = dataclasses.replace(
        noise,
        parts=[*noise.parts, _PART],
        of_source=np.insert(noise.of_source, place, len(noise.parts)),
        sign=np.insert(noise.sign, place, signs),
    )
    return Linear({name: extended(name, each) for name, each in linear.columns.items()}, noise)
