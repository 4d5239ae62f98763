"""A cause of correlated error, whether it comes with the data, an assumption or bin centring."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True, eq=False)
class Source:
    """What one standard deviation does to the means of N points."""

    name: str
    origin: Literal["data", "assumption", "centring"]
    shifts: np.ndarray
    """(N,) in the values' unit or, if it is ``multiplicative``, as fractions of the mean."""
    multiplicative: bool = False
    fitted: bool = True
    """Whether the data may shift it. Otherwise it is only propagated into the errors."""
    design: np.ndarray | None = None
    """(N, K) what it adds to the coefficients, as an assumed R does to that of F2."""
    assumed: Mapping[str, int] = dataclasses.field(default_factory=dict)
    """The assumed functions that it shifts, each with its place among that curve's sources."""
    group: str | None = None
    """The name of several sources that mean something only together, such as a curve's."""

    @property
    def label(self) -> str:
        """As the table ``sources`` names it."""
        of_data = self.origin == "data" or (self.origin == "centring" and self.fitted)
        return self.name if of_data else f"assumed {self.name}"

    @property
    def part(self) -> str:
        """As error budgets name it."""
        if self.origin == "centring" and self.fitted:
            return "centring reference"
        return self.label if self.group is None else f"assumed {self.group}"

    def moves(self, functions: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """(N,) its shift of points that have these functions (N, K) and this mean (N,)."""
        if self.multiplicative:
            return self.shifts * mean
        return self.shifts + (0 if self.design is None else (self.design * functions).sum(axis=1))

    def on_rows(self, select: Callable[[np.ndarray], np.ndarray]) -> "Source":
        design = None if self.design is None else select(self.design)
        return dataclasses.replace(self, shifts=select(self.shifts), design=design)


def side_by_side(columns: Sequence[np.ndarray], points: int) -> np.ndarray:
    """(N, S) from S columns, also if there are none."""
    return np.array(columns, float).reshape(len(columns), points).T
