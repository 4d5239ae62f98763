"""Simple shapes for structure functions, to serve as a truth or a reference."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class PowerLaw:
    """C x^α (1 − x)^β (Q²/GeV²)^γ."""

    C: float
    alpha: float
    beta: float
    gamma: float = 0.0

    def __call__(self, x: Any, Q2: Any = 1.0) -> Any:
        return self.C * x**self.alpha * (1 - x) ** self.beta * Q2**self.gamma
