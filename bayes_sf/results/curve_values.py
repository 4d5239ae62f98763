"""The result of evaluating a curve, such as R1998 or an LHAPDF set, at some points."""

import numpy as np

from bayes_sf.errors import InputError
from bayes_sf.results.display import sections
from bayes_sf.results.display.sections import Section
from bayes_sf.results.fit import Fit


class CurveValues(Fit):
    """It has no points. Its ``method`` names the curve, whose sources are all of its errors."""

    kind = "predict"
    heading = "Curve"
    figures = ("functions",)  # type: ignore[assignment]

    @property
    def how(self) -> str:
        return f"evaluating {self.label}"

    def verdict(self) -> tuple[str, ...]:
        return (f"{self.label} at {self.solved.sum()} points.",)

    def sections(self, detailed: bool = False) -> list[Section]:
        table = sections.centres(self.results[self.solved].drop(columns="n"))
        table |= {name: self.printed(name) for name in self.quantities}
        return [Section(f"{', '.join(self.quantities)} of {self.label}", table)]

    def is_continuous(self, name: str) -> bool:
        return True

    def uncorrelated_share(self, name: str) -> np.ndarray:
        return np.full(len(self.results), np.nan)

    def cannot_predict(self) -> InputError:
        return InputError(f"This holds some values of {self.label}. Predict from that curve.")
