"""The options of every step of preparation, as one set."""

from bayes_sf.data.options import ReadOptions
from bayes_sf.options import choice, integer, repeated
from bayes_sf.physics.processes.registry import StepOptions
from bayes_sf.preparation.assumptions import ProcessOptions
from bayes_sf.preparation.cells import CellOptions
from bayes_sf.preparation.centring import CentringOptions


class PreparationOptions(CentringOptions, CellOptions, StepOptions, ProcessOptions, ReadOptions):
    """Process and cells"""

    select = repeated(tuple, "A cut, such as 'Q2>=1000' or '2<=Q2<=800'. Repeatable.")
    error_scale = choice(
        ("fit", "data"),
        "error scale",
        "Multiplicative sources follow the fitted mean (fit) or stay as printed (data).",
        "fit",
    )
    seed = integer("The seed of every random number.", 0)

    @property
    def weight_variable(self) -> str:
        """The abscissa of the weight functions. Commands that have weights let the user choose."""
        return "y"
