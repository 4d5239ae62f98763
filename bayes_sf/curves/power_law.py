"""Simple shapes for structure functions, to serve as a truth or a reference."""

from dataclasses import dataclass

from bayes_sf.physics.kinematics import Column


@dataclass(frozen=True)
class PowerLaw:
    """C x^α (1 − x)^β (Q²/GeV²)^γ."""

    C: float
    alpha: float
    beta: float
    gamma: float = 0.0

    def __call__(self, x: Column, Q2: Column | float = 1.0) -> Column:
        return self.C * x**self.alpha * (1 - x) ** self.beta * Q2**self.gamma
