"""The results that have no functions in cells: studies, integrals and inspections.

Each class is the `Result` of one command. The command makes its tables, and the class says how they
read: the verdict, and the titled tables that the screen, the page and the LaTeX file show.
"""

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
    from pandas.api.typing import DataFrameGroupBy

LEVEL = 0.01
"""The chance that a correct model fails its calibration, at most."""
COVERED = ("data_x_min", "data_x_max")
"""The columns of an integral that give the range of x which the data cover at its Q²."""
_SAME = 1.01
"""Errors of two run plans within this factor count as equal."""
_LARGEST_PARTS = 6
"""The budget of an integral shows so many parts."""
_OF_INTEGRALS = ("quantity", "target", "charge", "power", "x_min", "x_max", "Q2")
_SINGLE_NUMBERS = {
    "parameters": "Common values and parameters",
    "differences": "Differences between targets",
    "integrals": "Integrals",
}
"""The tables of a comparison that have a row for each method and number, with their titles."""


def _performance(rows: pd.DataFrame) -> Table:
    """Write how a method did on each row, with the Monte Carlo error wherever there is one."""
    table = {"truth": [short(each) for each in rows["truth"]]}
    for key in ("bias", "sd", "reported_sd", "rmse", "coverage68", "coverage95"):
        if key in ("reported_sd", "rmse"):
            table |= {key: [short(value, 3) for value in rows[key]]} if key in rows else {}
            continue
        table[key] = printing.measured(rows[key], rows[f"{key}_err"])
        if (exact := rows.get(f"analytic_{key}")) is not None:
            # An analytic bias of rounding size is zero.
            exact = exact.mask(exact.abs() < 1e-9 * rows["sd"], 0.0)
            table[f"analytic {key}"] = [short(value, 3) for value in exact]
    return table


class Comparison(Result):
    """The result of `compare`: each method's bias, spread and coverage in pseudo-experiments."""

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
        shown = [self._side_by_side(name) for name in _SINGLE_NUMBERS if name in self.tables]
        shown.append(Section("Averages over the cells", self._averages()))
        if "ratios" in self.tables:
            shown.append(Section("Intervals of ratios", self._ratios()))
        rows = self.tables["results"]
        cells = printing.plain(rows[["method", "function"]]) | printing.centres(rows)
        return [*shown, Section("Each cell", cells | _performance(rows))]

    def _side_by_side(self, name: str) -> Section:
        """Show a table of single numbers, in which the methods of each number stand together."""
        rows = self.tables[name]
        rows = rows.iloc[np.argsort(rows.groupby("method").cumcount(), kind="stable")]
        table = printing.plain(rows.filter(_OF_INTEGRALS))
        if name != "integrals":
            table = {"parameter": parameters.labels(rows)}
        table |= {"method": list(rows["method"])} | _performance(rows)
        profile = "Coverage is that of the profile intervals, or of a posterior's central ones."
        return Section(_SINGLE_NUMBERS[name], table, (profile,) * (name == "parameters"))

    def _averages(self) -> Table:
        """Average over the cells, for each method and function."""
        results, first = self.tables["results"], self.info["methods"][0]
        yardstick = results["rmse"][results["method"] == first].to_numpy()
        each_cell = {
            "rms bias/sd": (results["bias"] / results["sd"]) ** 2,
            "reported/sd": results["reported_sd"] / results["sd"],
            f"rmse/{first}": results["rmse"] / np.resize(yardstick, len(results)),
            **{name: results[name] for name in ("coverage68", "coverage95")},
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


class Calibration(Result):
    """The result of `calibrate`: simulation-based calibration (Talts et al., arXiv:1804.06788)."""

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
    """Make the result from the histograms of ranks, (B, K, bins), and their p-values, (B, K).

    ``info`` must have ``prior`` and ``toys``. ``diverged`` counts the runs that had a divergence.
    """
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


class RunPlan(Result):
    """The result of `design`: the best plan of runs, beside the one that it started from."""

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
        """Count the cells that gain. A lower mean can come with some that are worse, or lost."""
        cells, name = self.tables["cells"], self.info["minimize"]
        before, after = cells["start_error"], cells["error"]
        lost, gained = before.notna() & after.isna(), before.isna() & after.notna()
        change = (after / before).dropna()
        words = f"Of {len(cells)} cells, {(change < 1 / _SAME).sum()} get a smaller error"
        words += f", and {gained.sum()} are measured for the first time." if gained.any() else "."
        if (worse := change > _SAME).any():
            words += f" {worse.sum()} get a larger one, by a factor of up to {change.max():.2g}."
        if lost.any():
            centres = cells[["x", "Q2"]][lost].dropna(axis=1).to_dict("records")
            places = [" ".join(f"{k}={v:.3g}" for k, v in each.items()) for each in centres]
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


class Integral(Result):
    """The result of `integrate`. Its verdict is that of the fit or posterior that it integrates."""

    kind = "integrate"
    heading = "Integrals"
    figures = ("moments",)

    def _series(self) -> "DataFrameGroupBy":
        """Group the rows that differ only in Q²."""
        rows = self.tables["results"]
        return rows.groupby([key for key in _OF_INTEGRALS[:4] if key in rows], dropna=False)

    def varying(self) -> list[str]:
        """Name those of the columns ``power`` and ``Q2`` that tell a quantity's rows apart."""
        by_power = self.tables["results"].groupby("quantity")["power"].nunique().max() > 1
        return ["power"] * int(by_power) + ["Q2"] * int(self._series()["Q2"].nunique().max() > 1)

    def has_one_range(self) -> bool:
        """Whether each integral has the same range of x at every Q²."""
        return bool((self._series()[["x_min", "x_max"]].nunique() == 1).all(axis=None))

    def _covariance(self) -> np.ndarray:
        """Return the covariance between the rows of the results."""
        return self.arrays["covariance"]

    def verdict(self) -> tuple[str, ...]:
        return tuple(self.info["verdicts"])

    def sections(self, detailed: bool = False) -> list[Section]:
        rows = self.tables["results"]
        table = printing.plain(rows.filter(_OF_INTEGRALS))
        table["integral"] = printing.measured(rows["value"], rows["err"])
        if "budget" in self.tables:
            parts = (rows[key] for key in ("err", "uncorrelated_err", "correlated_err"))
            table["(unc, cor)"] = list(map(printing.split, *parts))
        table["grid error"] = [printing.short(error, 2) for error in rows["grid_err"]]
        if COVERED[0] in rows:
            ends = rows[[*COVERED]].to_numpy()
            table["data cover"] = [f"{a:.3g}–{b:.3g}" if a < b else "no x" for a, b in ends]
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
        budget = self.tables["budget"].query("share > 1e-3").rename(columns={"name": "part"})
        budget = budget.sort_values(["integral", "variance"], ascending=[True, False])
        largest = budget.groupby("integral").head(_LARGEST_PARTS)
        largest = largest.join(rows[["power", "Q2"]], on="integral")
        table = printing.plain(largest.filter([*_OF_INTEGRALS[:3], *self.varying(), "part"]))
        table["error"] = [printing.short(each**0.5, 2) for each in largest["variance"]]
        table["share"] = [f"{each:.1%}" for each in largest["share"]]
        return [Section("Error budget: the largest parts", table)]


class Inspection(Result):
    """The result of `inspect`: how the inputs were understood.

    Its tables go as far as the inputs allowed: ``columns``, then ``ranges``, then ``sets``.
    """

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
            uses = columns.groupby("use", sort=False)["column"].agg(lambda c: some(list(c), 12))
            table = printing.plain(uses.reset_index(name="columns"))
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
