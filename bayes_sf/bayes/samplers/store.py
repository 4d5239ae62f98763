"""Where the chains' draws are collected. Joining their segments would hold each draw twice."""

import jax
import numpy as np

from bayes_sf.core.types import PyTree


class Store:
    """Arrays (chain, draw, ...) without spare room, so that reshaping them copies nothing."""

    def __init__(self, chains: int) -> None:
        self._chains, self._length = chains, 0
        self._arrays: list[np.ndarray] = []
        self._structure: PyTree = None

    def make_room(self, length: int) -> None:
        """For this many draws in each chain."""
        for i, old in enumerate(self._arrays):
            self._arrays[i] = np.empty((self._chains, length, *old.shape[2:]), old.dtype)
            self._arrays[i][:, : self._length] = old
        self._length = length

    def write(self, segment: PyTree, chains: slice, first: int) -> None:
        """``first`` is the number of its first draw, which is negative within the warm-up."""
        parts, self._structure = jax.tree.flatten(segment)
        size = (self._chains, self._length)
        self._arrays = self._arrays or [np.empty(size + p.shape[2:], p.dtype) for p in parts]
        low, high = max(first, 0), min(first + parts[0].shape[1], self._length)
        for whole, part in zip(self._arrays, parts, strict=True):
            whole[chains, low:high] = part[:, low - first : high - first]

    def draws(self) -> PyTree:
        return jax.tree.unflatten(self._structure, self._arrays)
