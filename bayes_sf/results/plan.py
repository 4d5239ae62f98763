"""The result of a design: the best plan of runs."""

from bayes_sf.results.display import sections
from bayes_sf.results.display.sections import Section
from bayes_sf.results.record import Record


class RunPlan(Record):
    kind = "design"
    heading = "Run plan"
    figures = ("plan",)

    def verdict(self) -> tuple[str, ...]:
        name, start, best = self.info["minimize"], self.info["start_loss"], self.info["loss"]
        return (
            f"The mean relative error on {name} falls from {start:.4g} to {best:.4g}: a gain of "
            f"{start / best:.2f}.",
        )

    def sections(self, detailed: bool = False) -> list[Section]:
        vary = self.info["vary"]
        names = {"setting": vary, "start_setting": f"start {vary}", "start_share": "start share"}
        return [
            Section("The best plan", sections.plain(self.tables["results"].rename(columns=names))),
            Section(f"Errors on {self.info['minimize']}", sections.plain(self.tables["cells"])),
        ]
