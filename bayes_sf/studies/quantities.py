"""The numbers that a study follows, and their true values.

A fit prints more than its functions: derived quantities such as F1, rows such as the neutron's,
differences between parameters, and integrals. `StudiedQuantities` computes them all with the code
in `results` that a fit uses, so that a study judges just what a fit prints. It traces that
computation into one JAX function, which `Truth` applies to each pseudo-experiment.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bayes_sf.data.measurements import Arrays
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.forms import Traced
from bayes_sf.messages import InputError
from bayes_sf.physics.kinematics import Column
from bayes_sf.physics.process import AnyForm
from bayes_sf.preparation.setup import Setup, columns_at
from bayes_sf.preparation.shared import Shared
from bayes_sf.results import parameters, propagation
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.integrals import integration
from bayes_sf.results.parameterization import Continuum, families
from bayes_sf.studies.truth import Truth, with_parameters
from bayes_sf.uncertain import ASSUMED, FOR_ALL_ROWS, PARAMETERS, Exact

INTEGRALS = "(integrals)"
"""The name of the column that holds the integrals."""
_LARGEST = 20_000_000
"""Numbers that join cells have a Jacobian of numbers × points, which must fit the memory."""
TrueCurves: TypeAlias = Callable[[Arrays], Arrays]
"""From x, Q² and the target to each function that the truth has."""


class StudiedQuantities:
    """All that a fit of this setup would print.

    Args:
        setup: Its values are the true means.
        shared: The common values and forms, which start at their true parameters.
        fit: The χ² fit of the true means. It is needed where an assumption joins the cells.
        integrals: That fit as a result, whose errors weight the cells, and the integrals wanted.

    Attributes:
        rows: The rows of the result, and the function that fills them.
        couple: What joins the cells, as the Wandzura–Wilczek relation does, or None.
        pairs: (2, M) the parameters whose differences are printed.
        names: The quantities that have a bias and a spread. What an assumption fixes has neither.
        ratios: The quantities that have only a coverage, since their estimates may have no mean.
        lengths: The name and the length of each column of derived numbers, in their order.
        local: Whether each of those follows from one cell alone.
    """

    def __init__(
        self,
        setup: Setup,
        shared: Shared | None,
        fit: Estimate | None = None,
        integrals: tuple[Extraction, integration.Request] | None = None,
    ) -> None:
        self.setup, self.shared, self._wanted = setup, shared, integrals
        self.rows = propagation.Derivation.of(setup).rows(setup.centres)
        self.couple = None
        if fit is not None and setup.in_quantities:
            self.couple = propagation.linear(setup, fit, shared)[1]
        self.pairs = parameters.pairs_of_targets(shared.parameters if shared else pd.DataFrame())
        self.integrals = integration.settled(*integrals, shared)[0] if integrals else None
        # A shared ratio has the interval of its parameters, not Fieller's.
        self.ratios = [n for n in setup.quantities.ratios if not shared or n not in shared.groups]

        formulas, assumed = self.rows.formulas, setup.assumed
        varying = np.atleast_1d(setup.quantities.numerator.any(axis=(0, 2)))
        self.names = [
            name
            for name, varies in zip(formulas.names, varying, strict=True)
            if name not in formulas.ratios and (varies or (self.couple and name in assumed))
        ]
        joins_cells = self.couple is not None or self.rows.further is not None
        derived = self.names[0 if joins_cells else len(setup.functions) :]
        lengths = dict.fromkeys(derived, len(self.rows.centres))
        lengths[parameters.DIFFERENCES] = self.pairs.shape[1]
        lengths[INTEGRALS] = 0 if self.integrals is None else len(self.integrals.table)
        self.lengths = {name: length for name, length in lengths.items() if length}
        self.local = not (joins_cells or self.pairs.size or lengths[INTEGRALS])

    def of_functions(self, functions: AnyForm) -> AnyForm:
        """Compute the quantities in every row, from the functions and the parameters."""
        return self.rows(propagation.coupled(functions, self.couple))

    def columns(self, values: Column, shared: Column) -> dict[str, Column]:
        """Name the functions (B, K, ...) and the parameters (P, ...). No assumption is varied."""
        columns = {name: values[:, k] for k, name in enumerate(self.setup.functions)}
        columns[ASSUMED] = np.zeros((len(self.setup.propagated), *values.shape[2:]))
        return columns | ({PARAMETERS: shared} if self.shared else {})

    def truth(self, values: np.ndarray, curves: TrueCurves | None) -> tuple[Truth, Exact]:
        """Return the truth for the compiled loop, and the true value of every column by name.

        ``values`` (B, K) are the true functions at the centres. If the user gave ``curves``, the
        truth of everything else comes from those, and not from the analysis under study.
        """
        tied = self.shared.constraints if self.shared else None
        shared = np.zeros(0) if tied is None else np.asarray(tied.reported(tied.start))
        functions = Exact(self.columns(values, shared))
        true = self._everything(functions) if curves is None else self._of_curves(functions, curves)
        if not self.local and sum(self.lengths.values()) * len(self.setup.points) > _LARGEST:
            raise InputError(
                f"A study of results that join cells takes at most {_LARGEST:,} results × points. "
                "Group the points with --bins."
            )

        def derive(given: Array) -> Array:
            cells, rest = given[: values.size].reshape(values.shape), given[values.size :]
            found = self._everything(Exact(self.columns(cells, rest)))
            return jnp.concatenate([found.columns[name] for name in self.lengths])

        example = jnp.zeros(values.size + (0 if self.local else len(shared)))
        traced = Traced.of(derive, example, "A derived quantity") if self.lengths else None
        derived = np.concatenate([[], *(true.columns[name] for name in self.lengths)])
        # The integrals come last. Their grid errors are those of the fit of the true means.
        grid_errors = np.zeros(0) if self.integrals is None else self.integrals.doubt()
        grid_errors = np.pad(grid_errors, (len(derived) - len(grid_errors), 0))
        quantities = self.setup.quantities
        places = [quantities.names.index(name) for name in self.ratios]
        sides = quantities.numerator[:, places], quantities.denominator[:, places]
        values = np.asarray(with_parameters(values, shared)) if self.shared else values
        return Truth(values, *sides, traced, derived, grid_errors, self.local), true

    def _everything(self, functions: Exact) -> Exact:
        return self._with_single_numbers(self.of_functions(functions))

    def _with_single_numbers(self, quantities: Exact) -> Exact:
        """Add the differences between parameters, and the integrals."""
        columns = dict(quantities.columns)
        if self.pairs.size:
            columns |= parameters.differences(quantities, self.pairs).columns
        if self.integrals is not None:
            columns[INTEGRALS] = self.integrals(quantities).columns["value"]
        return quantities.with_columns(columns)

    def _of_curves(self, functions: Exact, curves: TrueCurves) -> Exact:
        """Compute every column from true curves.

        Those need not obey the assumptions of the analysis, nor be straight between the cells.
        """
        process, centres = self.setup.process, self.setup.centres
        own = propagation.Derivation.of(self.setup)
        known = {name: each for name, each in own.curves.items() if name in process.known}
        names = process.functions if process.settling else own.functions
        own = dataclasses.replace(own, functions=names, curves=known)
        true = _TrueFunctions(curves, names, own.target)
        found = self._with_single_numbers(own.rows(centres)(true.at(functions, centres)))
        if self._wanted is None or self.integrals is None:
            return found
        expected, request = self._wanted[0], self._wanted[1]._replace(extrapolate=True)
        spans = [(low, high) for low, high in self.integrals.table[["x_min", "x_max"]].to_numpy()]
        # A table of the truth may not reach past the cells. The sum over the cells then stands.
        with contextlib.suppress(InputError):
            curve = Continuum(true, own, families(expected))
            exact = integration.plan(expected, request, curve, spans=spans)(found).columns["value"]
            if len(exact) == self.lengths[INTEGRALS]:
                return found.with_columns({**found.columns, INTEGRALS: exact})
        return found


@dataclass(frozen=True, eq=False)
class _TrueFunctions:
    """True curves as a `Parameterization`, so that they are integrated as a fitted form is."""

    curves: TrueCurves
    names: Sequence[str]
    target: str | None
    obstacle = ""

    def needs_q2(self, name: str) -> bool:
        return True

    def require(self, centres: pd.DataFrame) -> None:
        """Accept any centres: `at` refuses those that the curves do not reach."""

    def at(self, parameters: AnyForm, centres: pd.DataFrame) -> AnyForm:
        found, zero = self.curves(columns_at(centres, self.target)), np.zeros(len(centres))
        columns = {name: found.get(name, zero) for name in self.names}
        return parameters.with_columns({**parameters.only(FOR_ALL_ROWS).columns, **columns})
