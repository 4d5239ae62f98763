"""A `Linear` as the arrays of a saved fit."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from bayes_sf.uncertain.base import Part
from bayes_sf.uncertain.linear import Linear, Noise, Response

_NOISE = ("of_point", "of_source", "probe", "sign")


def store(linear: Linear) -> tuple[dict[str, int], dict[str, np.ndarray]]:
    """Each column's length, and all columns one after the other."""
    whole = linear.concatenate(list(linear.columns.values()))
    arrays = {"value": whole.value, "gain": whole.gain, "shifts": whole.shifts}
    arrays |= {key: getattr(whole.own, key) for key in ("data", "indices", "indptr")}
    arrays |= {key: getattr(linear.noise, key) for key in _NOISE}
    lengths = {name: len(column.value) for name, column in linear.columns.items()}
    return lengths, {f"linear_{key}": array for key, array in arrays.items()}


def restore(
    lengths: Mapping[str, int], arrays: Mapping[str, np.ndarray], parts: Sequence[Part]
) -> Linear:
    def stored(*keys: str) -> list[np.ndarray]:
        return [arrays[f"linear_{key}"] for key in keys]

    noise, (value, gain, shifts) = Noise(parts, *stored(*_NOISE)), stored("value", "gain", "shifts")
    own = sparse.csr_array((*stored("data", "indices", "indptr"),), (len(value), len(noise.probe)))
    whole, ends = Response(value, own, gain, shifts), np.cumsum([0, *lengths.values()])
    return Linear({name: whole[ends[i] : ends[i + 1]] for i, name in enumerate(lengths)}, noise)
