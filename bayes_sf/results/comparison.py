"""The result of pseudo-experiments: each method's bias, spread and coverage."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_sf.results.derived import parameters
from bayes_sf.results.display import sections
from bayes_sf.results.display.rounding import short
from bayes_sf.results.display.sections import Section, Table
from bayes_sf.results.record import Record

if TYPE_CHECKING:
    import xarray as xr

_COVERAGES = ("coverage68", "coverage95")


class Comparison(Record):
    kind = "compare"
    heading = "Bias, variance and coverage"
    figures = ("methods", "distributions")

    def draws(self) -> "xr.Dataset":
        return self.groups["estimates"]

    def verdict(self) -> tuple[str, ...]:
        toys = self.info["toys"]
        return (
            f"{toys:,} pseudo-experiments with {self.info['noise']} noise. Chance alone gives an "
            f"rms bias/sd of {toys**-0.5:.2g}. Exact coverage is 0.683 and 0.950.",
        )

    def sections(self, detailed: bool = False) -> list[Section]:
        ratios = [Section("Intervals of ratios", self._ratios())] if "ratios" in self.tables else []
        averages = Section("Averages over the cells", self._averages())
        each_cell = Section("Each cell", self._each_cell())
        return [*self._single_numbers(), averages, *ratios, each_cell]

    def _single_numbers(self) -> list[Section]:
        titles = {
            "parameters": "Common values and parameters",
            "differences": "Differences between targets",
            "integrals": "Integrals",
        }
        profile = "Coverage is that of the profile intervals, or of a posterior's central ones."
        return [
            Section(title, self._side_by_side(name), (profile,) * (name == "parameters"))
            for name, title in titles.items()
            if name in self.tables
        ]

    def _side_by_side(self, name: str) -> Table:
        """The methods of each number stand together."""
        rows = self.tables[name]
        rows = rows.iloc[np.argsort(rows.groupby("method").cumcount(), kind="stable")]
        table: Table = {}
        if name == "integrals":
            keys = ("quantity", "target", "charge", "x_min", "x_max", "Q2")
            table |= sections.plain(rows[[key for key in keys if key in rows]])
        else:
            table["parameter"] = parameters.labels(rows)
        table |= {"method": list(rows["method"]), "truth": [short(each) for each in rows["truth"]]}
        for key in ("bias", "sd"):
            table[key] = sections.measured(rows[key], rows[f"{key}_err"])
        table["reported_sd"] = [short(value, 3) for value in rows["reported_sd"]]
        for key in _COVERAGES:
            table[key] = sections.measured(rows[key], rows[f"{key}_err"])
        return table

    def _averages(self) -> Table:
        results, first = self.tables["results"], self.info["methods"][0]
        yardstick = results["rmse"][results["method"] == first].to_numpy()
        each_cell = {
            "rms bias/sd": (results["bias"] / results["sd"]) ** 2,
            "reported/sd": results["reported_sd"] / results["sd"],
            f"rmse/{first}": results["rmse"] / np.resize(yardstick, len(results)),
            **{name: results[name] for name in _COVERAGES},
        }
        groups = [results["method"], results["function"]]
        mean = pd.DataFrame(each_cell).groupby(groups, sort=False).mean()
        mean["rms bias/sd"] **= 0.5
        table = sections.plain(mean.map("{:.3f}".format).reset_index())
        quality = self.tables["methods"].set_index("method").loc[table["method"]]
        table["mean χ²"] = sections.measured(quality["chi2"], quality["chi2_err"])
        table["ndf"] = [short(ndf, 8) for ndf in quality["ndf"]]
        return table

    def _ratios(self) -> Table:
        cells = self.tables["ratios"].groupby(["method", "function"], sort=False)
        summary = cells.agg(
            coverage68=("coverage68", "mean"),
            lowest=("coverage68", "min"),
            highest=("coverage68", "max"),
            coverage95=("coverage95", "mean"),
            unbounded=("unbounded", "mean"),
        )
        return sections.plain(summary.map("{:.3f}".format).reset_index())

    def _each_cell(self) -> Table:
        results = self.tables["results"]
        table = sections.plain(results[["method", "function"]]) | sections.centres(results)
        table["truth"] = [short(value) for value in results["truth"]]
        for name in ("bias", "sd"):
            table[name] = sections.measured(results[name], results[f"{name}_err"])
            # An analytic bias of rounding size is zero.
            exact = results[f"analytic_{name}"]
            exact = exact.mask(exact.abs() < 1e-9 * results["sd"], 0.0)
            table[f"analytic {name}"] = [short(value, 3) for value in exact]
        for name in ("reported_sd", "rmse"):
            table[name] = [short(value, 3) for value in results[name]]
        for name in _COVERAGES:
            table[name] = sections.measured(results[name], results[f"{name}_err"])
        return table
