"""The result of pseudo-experiments: each method's bias, spread and coverage.

The result of simulation-based calibration.

The result of a design: the best plan of runs.

The result of an integration.

The result of an inspection: how the inputs were understood.
"""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_sf.data.draft import some
from bayes_sf.messages import note, warning
from bayes_sf.preparation.setup import Setup
from bayes_sf.results import labels, parameters, printing
from bayes_sf.results.printing import Section, Table, short
from bayes_sf.results.result import Info, Result

if TYPE_CHECKING:
    import xarray as xr


_COVERAGES = ("coverage68", "coverage95")


class Comparison(Result):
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
            table |= printing.plain(rows[[key for key in keys if key in rows]])
        else:
            table["parameter"] = parameters.labels(rows)
        table |= {"method": list(rows["method"]), "truth": [short(each) for each in rows["truth"]]}
        for key in ("bias", "sd"):
            table[key] = printing.measured(rows[key], rows[f"{key}_err"])
        table["reported_sd"] = [short(value, 3) for value in rows["reported_sd"]]
        for key in _COVERAGES:
            table[key] = printing.measured(rows[key], rows[f"{key}_err"])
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
        table = printing.plain(mean.map("{:.3f}".format).reset_index())
        quality = self.tables["methods"].set_index("method").loc[table["method"]]
        table["mean χ²"] = printing.measured(quality["chi2"], quality["chi2_err"])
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
        return printing.plain(summary.map("{:.3f}".format).reset_index())

    def _each_cell(self) -> Table:
        results = self.tables["results"]
        table = printing.plain(results[["method", "function"]]) | printing.centres(results)
        table["truth"] = [short(value) for value in results["truth"]]
        for name in ("bias", "sd"):
            table[name] = printing.measured(results[name], results[f"{name}_err"])
            # An analytic bias of rounding size is zero.
            exact = results[f"analytic_{name}"]
            exact = exact.mask(exact.abs() < 1e-9 * results["sd"], 0.0)
            table[f"analytic {name}"] = [short(value, 3) for value in exact]
        for name in ("reported_sd", "rmse"):
            table[name] = [short(value, 3) for value in results[name]]
        for name in _COVERAGES:
            table[name] = printing.measured(results[name], results[f"{name}_err"])
        return table


LEVEL = 0.01
"""The chance that a correct model fails, at most."""


class Calibration(Result):
    kind = "calibrate"
    heading = "Calibration"
    figures = ("ranks",)

    def verdict(self) -> tuple[str, ...]:
        info = self.info
        outcome = "passes" if info["converged"] else "FAILS"
        return (
            f"Calibration {outcome} over {info['toys']} runs: p = {info['p_value']:.2g} overall.",
        )

    def sections(self, detailed: bool = False) -> list[Section]:
        return [Section("Flatness of the ranks", printing.plain(self.tables["results"]))]


def label_calibration(
    setup: Setup, info: Info, ranks: np.ndarray, p_values: np.ndarray, diverged: int
) -> Calibration:
    """From histograms (B, K, bins) and their p-values. ``info`` has ``prior`` and ``toys``."""
    # Bonferroni's bound holds however the functions are correlated.
    p_value = min(float(p_values.min()) * p_values.size, 1.0)
    centres = pd.concat([setup.centres.drop(columns="n")] * len(setup.functions), ignore_index=True)
    table = pd.DataFrame({"function": np.repeat(setup.functions, len(ranks))}).join(centres)
    result = Calibration.of(
        {"results": labels.in_order(table.assign(p_value=p_values.T.ravel()))},
        {**info, "p_value": p_value, "converged": p_value >= LEVEL},
        {"ranks": ranks},
    )
    result.remark(note(f"The prior is {info['prior']}."))
    if diverged:
        result.remark(warning(f"{diverged} of {info['toys']} runs had a divergence."))
    return result


_SAME = 1.01
"""Errors within this factor count as equal."""


def _place(x: float, q2: float) -> str:
    known = {"x": x, "Q²": q2}.items()
    return f"({', '.join(f'{key} = {value:.3g}' for key, value in known if not math.isnan(value))})"


class RunPlan(Result):
    kind = "design"
    heading = "Run plan"
    figures = ("plan",)

    def verdict(self) -> tuple[str, ...]:
        name, start, best = self.info["minimize"], self.info["start_loss"], self.info["loss"]
        return (
            f"The mean relative error on {name} falls from {start:.4g} to {best:.4g}: a gain of "
            f"{start / best:.2f}.",
            self._cell_by_cell(),
        )

    def _cell_by_cell(self) -> str:
        """A lower mean can come with cells that are worse, or lost."""
        cells, name = self.tables["cells"], self.info["minimize"]
        before, after = cells["start_error"], cells["error"]
        lost, gained = before.notna() & after.isna(), before.isna() & after.notna()
        change = (after / before).dropna()
        words = f"Of {len(cells)} cells, {(change < 1 / _SAME).sum()} get a smaller error"
        words += f", and {gained.sum()} are measured for the first time." if gained.any() else "."
        if (worse := change > _SAME).any():
            words += f" {worse.sum()} get a larger one, by a factor of up to {change.max():.2g}."
        if lost.any():
            places = [_place(x, q2) for x, q2 in cells[["x", "Q2"]][lost].to_numpy()]
            words += (
                f" The best plan loses {name} in {lost.sum()} that the starting plan measured: "
                f"{some(places, 4)}."
            )
        return words if worse.any() or lost.any() else f"{words} None is worse."

    def sections(self, detailed: bool = False) -> list[Section]:
        vary = self.info["vary"]
        names = {"setting": vary, "start_setting": f"start {vary}", "start_share": "start share"}
        return [
            Section("The best plan", printing.plain(self.tables["results"].rename(columns=names))),
            Section(f"Errors on {self.info['minimize']}", printing.plain(self.tables["cells"])),
        ]


_LARGEST_PARTS = 6


class Integral(Result):
    """Its ``verdicts`` are those of the fit or posterior that was integrated."""

    kind = "integrate"
    heading = "Integrals"

    def _covariance(self) -> np.ndarray:
        """Between the rows of the results."""
        return self.arrays["covariance"]

    def verdict(self) -> tuple[str, ...]:
        return tuple(self.info["verdicts"])

    def sections(self, detailed: bool = False) -> list[Section]:
        rows = self.tables["results"]
        keys = ("quantity", "target", "charge", "power", "x_min", "x_max", "Q2")
        table = printing.plain(rows[[key for key in keys if key in rows]])
        table["integral"] = printing.measured(rows["value"], rows["err"])
        if "budget" in self.tables:
            parts = (rows[key] for key in ("err", "uncorrelated_err", "correlated_err"))
            table["(unc, cor)"] = list(map(printing.split, *parts))
        table["grid error"] = [printing.short(error, 2) for error in rows["grid_err"]]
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
        table = printing.plain(largest[keys].rename(columns={"name": "part"}))
        table["error"] = [printing.short(each**0.5, 2) for each in largest["variance"]]
        table["share"] = [f"{each:.1%}" for each in largest["share"]]
        return [Section("Error budget: the largest parts", table)]


def _listed(columns: Iterable[str]) -> str:
    """The table ``columns`` has them all."""
    names = list(columns)
    return some(names, 12)


class Inspection(Result):
    """Its tables go as far as the inputs allowed: ``columns``, then ``ranges``, then ``sets``."""

    kind = "inspect"
    heading = "Inputs"

    def verdict(self) -> tuple[str, ...]:
        if "ranges" not in self.tables:
            return ("The inputs cannot be read yet.",)
        size = f"{self.info['points']} points, {self.info['sources']} correlated sources."
        if "sets" not in self.tables:
            return (size,)
        cells = self.tables["results"]
        return size, printing.solved_cells(cells, cells["status"] == "ok")

    def sections(self, detailed: bool = False) -> list[Section]:
        info, tables, shown = self.info, self.tables, []
        for (name, form), columns in tables["columns"].groupby(["input", "format"], sort=False):
            uses = columns.groupby("use", sort=False)["column"].agg(_listed).reset_index()
            table = printing.plain(uses.set_axis(["use", "columns"], axis=1))
            shown.append(Section(f"{name} ({form})", table))
        if "ranges" in tables:
            skipped = tuple(f"Skipped {row}" for row in info["skipped"])
            shown.append(Section("Range", printing.plain(tables["ranges"]), skipped))
        if "sets" in tables:
            title = f"Cells for {', '.join(info['functions'])}, process {info['process']}"
            shown.append(Section(title, printing.plain(tables["results"])))
            title = "Cells that separate each set of functions"
            shown.append(Section(title, printing.plain(tables["sets"])))
        return shown
