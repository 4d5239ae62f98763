"""The result of `impact`: each quantity's error now, and with the planned points."""

import pandas as pd

from bayes_sf.results import printing
from bayes_sf.results.result import Result


class Impact(Result):
    """A row for each quantity and cell. The table ``points`` has the values that it expects."""

    kind = "impact"
    heading = "Impact of planned points"
    figures = ("errors",)

    def gains(self) -> pd.DataFrame:
        """Return ``err_after / err`` for each quantity and target, with the lowest median first."""
        rows = self.tables["results"].assign(ratio=lambda rows: rows["err_after"] / rows["err"])
        groups = rows.groupby(list(rows.filter(["quantity", "target", "charge"])), as_index=False)
        return groups.agg(median=("ratio", "median"), least=("ratio", "min")).sort_values("median")

    def verdict(self) -> tuple[str, ...]:
        name, ratio = self.gains()[["quantity", "median"]].iloc[0]
        gain = f"the median error of {name} falls to {ratio:.0%} of what it is now"
        return (f"With {self.info['points']} planned points, {gain}.",)

    def sections(self, detailed: bool = False) -> list[printing.Section]:
        gains, cells = printing.plain(self.gains().round(2)), printing.plain(self.tables["results"])
        said = ("The planned sources count as independent of the result's, whatever their names.",)
        headline = printing.Section("Error after over error now", gains, said, headline=True)
        return [headline, printing.Section("Each cell", cells)]
