"""A known function of x and Q²: its values, the range in which they hold, and its sources."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from bayes_sf.physics.kinematics import Column, Columns
from bayes_sf.remarks import SILENCE, Remarks

Formula: TypeAlias = Callable[[Columns], Column]
"""From the columns x and, where the points have them, Q2, target and charge to (n,) numbers."""


class Range(NamedTuple):
    """The lowest and the highest value of each variable, with Q² and W² in GeV²."""

    x: tuple[float, float] = (0.0, math.inf)
    Q2: tuple[float, float] = (0.0, math.inf)
    W2: tuple[float, float] = (-math.inf, math.inf)


def _nothing_to_say(at: Columns) -> Remarks:
    return SILENCE


@dataclass(frozen=True, eq=False)
class Curve:
    """One function, whether it comes from a constant, a table, code or a published fit."""

    words: str
    """How notes name it."""
    values: Formula
    """NumPy and JAX arrays both work."""
    sources: tuple[Formula, ...] = ()
    """Independent shifts of one standard deviation, each fully correlated between the points."""
    fitted: bool = True
    """Whether data may move it along its sources. Otherwise they are only propagated."""
    valid: Range = dataclasses.field(default_factory=Range)
    remarks: Callable[[Columns], Remarks] = _nothing_to_say
    """What there is to say about using it at these points."""

    def shifts(self, at: Columns) -> np.ndarray:
        """(n, S) a column for each source."""
        count = len(at["x"])
        return np.array([each(at) for each in self.sources]).reshape(len(self.sources), count).T

    def replace(self, **fields: object) -> "Curve":
        return dataclasses.replace(self, **fields)  # type: ignore[arg-type]
