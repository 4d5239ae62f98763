"""All that a result prints, as the one function through which a study passes its estimates."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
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
from bayes_sf.results.integrals.integration import Integration, Request
from bayes_sf.results.parameterization import Continuum, families
from bayes_sf.results.parameters import DIFFERENCES
from bayes_sf.results.propagation import Derivation, Rows
from bayes_sf.studies.derived import Derived
from bayes_sf.uncertain import ASSUMED, FOR_ALL_ROWS, PARAMETERS, Exact, Function

INTEGRALS = "(integrals)"
TrueFunctions: TypeAlias = Callable[[Arrays], Arrays]
"""From x, Q² and the target to each function that the truth has."""
_LARGEST = 20_000_000
"""Numbers times points, for numbers that join cells."""


@dataclass(frozen=True, eq=False)
class Studied:
    setup: Setup
    shared: Shared | None
    rows: Rows
    couple: Function | None
    pairs: np.ndarray
    """(2, M) the parameters whose differences are printed."""
    expected: Extraction | None = None
    """The fit of the true means, whose errors give the integrals their weights."""
    request: Request | None = None
    integrals: Integration | None = None

    @classmethod
    def of(cls, setup: Setup, shared: Shared | None, fit: Callable[[], Estimate]) -> "Studied":
        """``fit`` gives the χ² fit of the true means, should that be needed."""
        couple = (
            propagation.linear(setup, fit(), shared)[1] if setup.unknowns.in_quantities else None
        )
        pairs = parameters.pairs_of_targets(shared.parameters if shared else pd.DataFrame())
        return cls(setup, shared, Derivation.of(setup).rows(setup.centres), couple, pairs)

    def integrating(self, expected: Extraction, request: Request) -> "Studied":
        plan = integration.settled(expected, request, self.shared)[0]
        return dataclasses.replace(self, expected=expected, request=request, integrals=plan)

    @property
    def joins_cells(self) -> bool:
        return self.couple is not None or self.rows.further is not None

    @property
    def quantities(self) -> list[str]:
        """Those with a bias and a spread. What an assumption fixes has neither."""
        formulas, assumed = self.rows.formulas, self.setup.unknowns.assumed
        varying = np.atleast_1d(self.setup.quantities.numerator.any(axis=(0, 2)))
        return [
            name
            for name, varies in zip(formulas.names, varying, strict=True)
            if name not in formulas.ratios and (varies or (self.couple and name in assumed))
        ]

    @property
    def columns(self) -> dict[str, int]:
        """The name and length of each column that the study takes from this function."""
        names = self.quantities[0 if self.joins_cells else len(self.setup.functions) :]
        lengths = dict.fromkeys(names, len(self.rows.centres)) | {DIFFERENCES: self.pairs.shape[1]}
        lengths[INTEGRALS] = 0 if self.integrals is None else len(self.integrals.table)
        return {name: length for name, length in lengths.items() if length}

    def __call__(self, functions: AnyForm) -> AnyForm:
        """From the functions, the parameters and the propagated sources."""
        return self._completed(self.rows(propagation.coupled(functions, self.couple)))

    def _completed(self, quantities: AnyForm) -> AnyForm:
        columns = dict(quantities.columns)
        if self.pairs.size:
            columns |= parameters.differences(quantities, self.pairs).columns
        if self.integrals is not None:
            columns[INTEGRALS] = self.integrals(quantities).columns["value"]
        return quantities.with_columns(columns)

    def exact(self, values: Column, shared: Column) -> Exact:
        """The functions (B, K) and parameters (P,), with the assumptions as they were given."""
        columns = {name: values[:, k] for k, name in enumerate(self.setup.functions)}
        columns |= {ASSUMED: np.zeros(len(self.setup.propagated))}
        return Exact(columns | ({PARAMETERS: shared} if self.shared else {}))

    def truth(self, values: np.ndarray, shared: np.ndarray, given: TrueFunctions | None) -> Exact:
        """A ``given`` truth need not obey the assumptions, nor be straight between the cells."""
        fitted, process = self.exact(values, shared), self.setup.process
        if given is None:
            return self(fitted)
        own = Derivation.of(self.setup)
        known = {name: each for name, each in own.curves.items() if name in process.known}
        names = process.functions if process.settling else own.functions
        own = dataclasses.replace(own, functions=names, curves=known)
        true = _TrueFunctions(given, names, own.target)
        found = self._completed(own.rows(self.setup.centres)(true.at(fitted, self.setup.centres)))
        if self.expected is None or self.request is None or self.integrals is None:
            return found
        # A table may not reach past the cells. Their own rule then stands.
        with contextlib.suppress(InputError):
            curve = Continuum(true, own, families(self.expected))
            spans = [
                (low, high) for low, high in self.integrals.table[["x_min", "x_max"]].to_numpy()
            ]
            request = self.request._replace(extrapolate=True)
            plan = integration.plan(self.expected, request, curve, spans=spans)
            integrals = plan(found).columns["value"]
            if len(integrals) == self.columns[INTEGRALS]:
                return found.with_columns({**found.columns, INTEGRALS: integrals})
        return found

    def derived(self, truth: Exact) -> Derived | None:
        """None if there is nothing but the functions."""
        if not (columns := self.columns):
            return None
        shape, local = (
            self.setup.problem.shape,
            not self.joins_cells and columns.keys() <= {*self.quantities},
        )
        if not local and sum(columns.values()) * len(self.setup.points) > _LARGEST:
            raise InputError(
                f"A study of results that join cells takes at most {_LARGEST:,} results × points. "
                "Group the points with --bins."
            )
        size = shape[0] * shape[1]

        def flat(given: Array) -> Array:
            found = self(self.exact(given[:size].reshape(shape), given[size:]))
            return jnp.concatenate([found.columns[name] for name in columns])

        count = size + (len(self.shared.parameters) if self.shared and not local else 0)
        true = np.concatenate([truth.columns[name] for name in columns])
        derived = Derived(Traced.of(flat, jnp.zeros(count), "A derived quantity"), true, local)
        if self.integrals is None:
            return derived
        # The integrals come last. Their grid errors are those of the fit of the true means.
        doubt = self.integrals.doubt()
        return dataclasses.replace(derived, doubt=np.pad(doubt, (len(true) - len(doubt), 0)))

    def split(self, numbers: Mapping[str, np.ndarray]) -> dict[str, dict[str, np.ndarray]]:
        """Statistics (M,) of `derived`, for each of its columns."""
        ends = np.cumsum([0, *self.columns.values()])
        return {
            name: {key: each[ends[i] : ends[i + 1]] for key, each in numbers.items()}
            for i, name in enumerate(self.columns)
        }


@dataclass(frozen=True, eq=False)
class _TrueFunctions:
    """The truth as a `Parameterization`."""

    given: TrueFunctions
    names: Sequence[str]
    target: str | None
    obstacle = ""

    def needs_q2(self, name: str) -> bool:
        return True

    def require(self, centres: pd.DataFrame) -> None:
        """`at` refuses such centres itself."""

    def at(self, parameters: AnyForm, centres: pd.DataFrame) -> AnyForm:
        found, zero = self.given(columns_at(centres, self.target)), np.zeros(len(centres))
        columns = {name: found.get(name, zero) for name in self.names}
        return parameters.with_columns({**parameters.only(FOR_ALL_ROWS).columns, **columns})
