"""The result of an integration."""

import numpy as np

from bayes_sf.results.display import rounding, sections
from bayes_sf.results.display.sections import Section
from bayes_sf.results.record import Record

_LARGEST_PARTS = 6


class Integral(Record):
    """Its ``verdicts`` are those of the fit or posterior that was integrated."""

    kind = "integrate"
    heading = "Integrals"

    def covariance(self) -> np.ndarray:
        """Between the rows of the results."""
        return self.arrays["covariance"]

    def verdict(self) -> tuple[str, ...]:
        return tuple(self.info["verdicts"])

    def sections(self, detailed: bool = False) -> list[Section]:
        rows = self.tables["results"]
        keys = ("quantity", "target", "charge", "power", "x_min", "x_max", "Q2")
        table = sections.plain(rows[[key for key in keys if key in rows]])
        table["integral"] = sections.measured(rows["value"], rows["err"])
        if "budget" in self.tables:
            parts = (rows[key] for key in ("err", "uncorrelated_err", "correlated_err"))
            table["(unc, cor)"] = list(map(rounding.split, *parts))
        table["grid error"] = [rounding.short(error, 2) for error in rows["grid_err"]]
        # The errors of an integral that an earlier release saved lack this part.
        apart = "budget" in self.tables and "interpolation" not in {*self.tables["budget"]["kind"]}
        lines = (
            "Each covers only its range of x. Free cells are joined by lines in ln x. The grid "
            "error is what those lines and any move in Q² may miss. "
            f"It is {'not ' * apart}part of the ±.",
        )
        return [Section("∫ x^power quantity dx", table, lines), *self._budget()]

    def _budget(self) -> list[Section]:
        rows = self.tables["results"]
        if "budget" not in self.tables or (rows["uncorrelated_err"] > 0.999 * rows["err"]).all():
            return []
        budget = self.tables["budget"].sort_values(
            ["integral", "variance"], ascending=[True, False]
        )
        largest = budget[budget["share"] > 1e-3].groupby("integral").head(_LARGEST_PARTS)
        keys = [key for key in ("quantity", "target", "charge", "name") if key in largest]
        table = sections.plain(largest[keys].rename(columns={"name": "part"}))
        table["error"] = [rounding.short(each**0.5, 2) for each in largest["variance"]]
        table["share"] = [f"{each:.1%}" for each in largest["share"]]
        return [Section("Error budget: the largest parts", table)]
