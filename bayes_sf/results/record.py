"""What every kind of result has. Each kind is a subclass, which knows its tables and verdict."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from bayes_sf.errors import InputError, choose
from bayes_sf.remarks import Remarks
from bayes_sf.results.display.sections import Section
from bayes_sf.results.info import Info

if TYPE_CHECKING:
    import xarray as xr


@dataclass(eq=False)
class Record:
    kind: ClassVar[str]
    """The command that makes it."""
    heading: ClassVar[str]
    figures: ClassVar[tuple[str, ...]] = ()
    """The names of its figures in `report.figures.gallery`, the main one first."""
    is_tree: ClassVar[bool] = False
    """Whether Python users get it as a `DataTree`."""

    tables: dict[str, pd.DataFrame]
    """``results`` is the one that is printed."""
    info: Info
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    groups: "dict[str, xr.Dataset]" = field(default_factory=dict)
    """In ArviZ's schema."""
    refusal: InputError | None = None
    """Why the result stops short. The command line shows what there is, and then this."""

    @property
    def label(self) -> str:
        """How a legend names it."""
        return self.heading

    def verdict(self) -> tuple[str, ...]:
        """The few sentences that say whether to trust it."""
        raise NotImplementedError

    def sections(self, detailed: bool = False) -> list[Section]:
        """What a reader sees after the verdict, the main table first."""
        raise NotImplementedError

    def table_names(self) -> list[str]:
        return list(self.tables)

    def table(self, name: str) -> pd.DataFrame:
        return self.tables[choose(name, self.table_names(), "table")].copy()

    def summaries(self) -> dict[str, pd.DataFrame]:
        """The short tables that the screen shows beside the results. Every export holds them."""
        names = ("parameters", "differences", "integrals", "experiments", "left_out")
        return {name: self.tables[name] for name in names if name in self.tables}

    def covariance(self) -> np.ndarray:
        raise InputError(f"A {self.kind} result has no covariance. A fit or a posterior has.")

    def draws(self) -> "xr.Dataset":
        """What ArviZ can summarize."""
        raise InputError("This result has no draws. Those of sample and compare have.")

    def remark(self, remarks: Remarks) -> None:
        for said, new in (
            (self.info["notes"], remarks.notes),
            (self.info["warnings"], remarks.warnings),
        ):
            said += [line for line in new if line not in said]
