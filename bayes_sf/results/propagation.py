"""From the extracted functions to every quantity of a result, with the errors of the assumptions.

A `Derivation` says what follows from the functions at any x and Q²: derived quantities such as R or
g1, and further rows such as the neutron's. `linear` gives an estimate its derivatives by every
cause of error.

Some sources are propagated and not fitted, as in the offset method: the error of an assumed R is
one. Such a source moves the result by its first-order response, so the data cannot narrow it. Fits
and posteriors both take that response from `responses`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax.tree_util import Partial
from scipy import sparse

from bayes_sf import uncertain
from bayes_sf.compiling import run_once
from bayes_sf.data.measurements import Arrays
from bayes_sf.estimators.estimate import Estimate
from bayes_sf.estimators.problem import Problem
from bayes_sf.messages import Remarks
from bayes_sf.physics.curves.curve import Curve
from bayes_sf.physics.process import AnyForm, FurtherRows, Process, SolvedCells
from bayes_sf.physics.terms import SHIFTS, Formulas
from bayes_sf.preparation.setup import Setup, columns_at
from bayes_sf.preparation.shared import Shared
from bayes_sf.results.linear import ErrorCauses, Linear, Response, root, slopes_by_row
from bayes_sf.uncertain import ASSUMED, FOR_ALL_ROWS, PARAMETERS, Function, Part, side_by_side

_MATRIX = ("matrix", "covariance matrix")


class Rows(NamedTuple):
    """The rows of a result: some cells, and then those that the process derives from them."""

    formulas: Formulas
    cells: pd.DataFrame
    at: Arrays
    """x, Q² and the assumed functions in the cells, from `Derivation.known`."""
    further: FurtherRows | None
    remarks: Remarks

    @property
    def centres(self) -> pd.DataFrame:
        """The x, Q² and target of every row."""
        if self.further is None:
            return self.cells
        return pd.concat([self.cells, self.further.centres.assign(n=0)], ignore_index=True)

    def __call__(self, functions: AnyForm) -> AnyForm:
        """Return all quantities in all rows, from the functions in the cells."""
        formulas, result = self.formulas, functions
        if len(formulas.names) > len(formulas.functions):
            given = functions.only([*formulas.functions, *FOR_ALL_ROWS])
            mapped = given.map(Partial(formulas), self.at)
            result = functions.with_columns({**functions.columns, **mapped.columns})
        if self.further is None:
            return result
        further = self.further(result)
        return result.only([*further.columns, *FOR_ALL_ROWS]).followed_by(further)


@dataclass(frozen=True, eq=False)
class Derivation:
    """A process with the assumptions of one analysis, which give the quantities from
    the functions.
    """

    process: Process
    functions: tuple[str, ...]
    curves: Mapping[str, Curve]
    """The assumed functions that quantities depend on."""
    sources: tuple[str, ...]
    """The names of the A propagated sources, in the order of the column `ASSUMED`."""
    places: Mapping[str, np.ndarray]
    """Where the sources of each curve stand among those."""
    target: str | None
    """The target of all points, if they have just one."""

    @classmethod
    def of(cls, setup: Setup) -> "Derivation":
        curves = setup.in_quantities
        places = {}
        for name in curves:
            own = {s.assumed[name]: i for i, s in enumerate(setup.propagated) if name in s.assumed}
            places[name] = np.array([own[column] for column in sorted(own)], int)
        names = tuple(each.name for each in setup.propagated)
        return cls(setup.process, setup.functions, curves, names, places, setup.data.target)

    @cached_property
    def formulas(self) -> Formulas:
        return Formulas.of(self.process, self.functions, self.curves)

    def known(self, centres: pd.DataFrame) -> Arrays:
        """Return x, Q², and each assumed function (n,) with its shifts (n, A) at these centres."""
        at = columns_at(centres, self.target)
        found: Arrays = {key: at[key].astype(float) for key in ("x", "Q2")}
        for name, curve in self.curves.items():
            found[name] = np.asarray(curve.values(at), float)
            if len(self.places[name]):
                found[name + SHIFTS] = np.zeros((len(centres), len(self.sources)))
                found[name + SHIFTS][:, self.places[name]] = curve.shifts(at)
        return found

    def rows(self, centres: pd.DataFrame, solved: np.ndarray | bool = True) -> Rows:
        """Return the rows of a result that has these cells."""
        cells = centres.reset_index(drop=True)
        further = self.process.further_rows(cells.assign(solved=solved), self.known, self.sources)
        return Rows(self.formulas, cells, self.known(cells), *further)


Responses = Mapping[str, np.ndarray]
"""For each column of a result, (rows, A) how it follows the A propagated sources."""


class Projection(NamedTuple):
    """The projector of an estimate, by name: each column is ``own + gain probeᵀ`` times the N
    values.

    The columns are the functions (B,) and any parameters (P,). The sparse ``own`` holds the weights
    of a cell's own points. The term of low rank holds what reaches it from other cells.
    """

    values: dict[str, np.ndarray]
    own: dict[str, sparse.csr_array]
    gain: dict[str, np.ndarray]
    probe: np.ndarray

    @classmethod
    def of(cls, setup: Setup, estimate: Estimate, shared: Shared | None = None) -> "Projection":
        projector, cell = estimate.projector, np.asarray(setup.problem.cell)
        shape, weights = (len(setup.centres), len(cell)), np.asarray(projector.weights)
        gain, probe = np.zeros((*setup.problem.shape, 0)), np.zeros((len(cell), 0))
        if projector.gain is not None and projector.probe is not None:
            gain = np.asarray(projector.gain)
            probe = np.zeros((len(cell), gain.shape[-1]))
            probe[np.asarray(projector.rows)] = projector.probe
        values, own, gains = {}, {}, {}
        for k, name in enumerate(setup.functions):
            values[name], gains[name] = np.asarray(estimate.values)[:, k], gain[:, k]
            own[name] = sparse.csr_array((weights[:, k], (cell, np.arange(len(cell)))), shape)
        if shared is not None:
            fitted = np.asarray(estimate.parameters)
            count, stretch = len(fitted), np.nan_to_num(shared.constraints.stretch(fitted))
            gains = {name: np.pad(each, ((0, 0), (0, count))) for name, each in gains.items()}
            gains[PARAMETERS] = np.hstack([np.zeros((count, probe.shape[1])), np.diag(stretch)])
            values[PARAMETERS] = np.asarray(shared.constraints.reported(fitted))
            own[PARAMETERS] = sparse.csr_array((count, len(cell)))
            probe = np.hstack([probe, np.asarray(estimate.details["weights"]).T])
        return cls(values, own, gains, probe)

    def __call__(self, shifts: np.ndarray) -> dict[str, np.ndarray]:
        """Return (rows, M) how each column moves under M shifts (N, M) of the measured values."""
        seen = self.probe.T @ shifts
        return {name: own @ shifts + self.gain[name] @ seen for name, own in self.own.items()}


def shifts_of_means(setup: Setup, functions: np.ndarray) -> np.ndarray:
    """Return (N, A) how each propagated source moves the points' means, at these
    functions (B, K).
    """
    problem = setup.problem
    at_rows = np.nan_to_num(functions)[np.asarray(problem.cell)]
    mean = (np.asarray(problem.design) * at_rows).sum(axis=1) + np.asarray(problem.offset)
    return side_by_side([each.moves(at_rows, mean) for each in setup.propagated], len(mean))


def responses(setup: Setup, projection: Projection, shared: Shared | None) -> Responses:
    """Return how an estimator's columns follow each propagated source, to first order.

    A source that raises the means acts as data that fall. An assumption may also enter a common
    value or a form itself, as F2 enters g1. The functions must then make up for it to keep that
    quantity, and that moves the means too.
    """
    functions = np.stack([projection.values[name] for name in setup.functions], axis=1)
    shifts = shifts_of_means(setup, functions)
    made_up = np.zeros((*functions.shape, shifts.shape[1]))
    if shared is not None and shifts.size and setup.in_quantities:
        made_up = -shared.directions(functions) @ _direct_effects(setup, functions, shared)
        design, cell = np.asarray(setup.problem.design), np.asarray(setup.problem.cell)
        shifts += np.einsum("nk,nka->na", design, made_up[cell])
    moved = projection(-shifts)
    moved |= {name: moved[name] + made_up[:, k] for k, name in enumerate(setup.functions)}
    return moved | {ASSUMED: np.eye(shifts.shape[1])}


def _direct_effects(setup: Setup, functions: np.ndarray, shared: Shared) -> np.ndarray:
    """Return (B, C, A) what each source adds to the C shared quantities, at fixed functions."""
    derivation, unmoved = Derivation.of(setup), np.zeros(len(setup.propagated))
    values = dict(zip(setup.functions, functions.T, strict=True)) | {ASSUMED: unmoved}
    quantities = Partial(uncertain.evaluated, Partial(derivation.formulas))
    _, slopes = slopes_by_row(quantities, values, derivation.known(setup.centres))
    none = np.zeros((len(functions), len(unmoved)))
    direct = [slopes[name][ASSUMED] if name in slopes else none for name in shared.groups]
    return np.nan_to_num(np.stack(direct, axis=1))


def coupling(setup: Setup, solved: np.ndarray, response: Responses) -> Function | None:
    """Return the map by which a process ties its cells together, or None: see `Process.coupling`.

    The Wandzura-Wilczek g2 is one, since it is an integral of g1 over the cells at higher x.
    """
    if not setup.in_quantities:
        return None
    problem, derivation = setup.problem, Derivation.of(setup)
    weight = (np.asarray(problem.design)[:, 0] / run_once(Problem.own_error, problem)) ** 2
    precision = np.bincount(np.asarray(problem.cell), weight, len(solved)) * solved
    with np.errstate(divide="ignore"):
        cells = SolvedCells(setup.at_centres(), precision**-0.5, response, derivation.places)
    return setup.process.coupling(setup.assumed, cells)


def coupled(functions: AnyForm, couple: Function | None) -> AnyForm:
    """Apply a `coupling`, if there is one."""
    return functions if couple is None else functions.map(couple)


def linear(
    setup: Setup, estimate: Estimate, shared: Shared | None = None
) -> tuple[Linear, Function | None]:
    """Return the `Linear` of the functions, parameters and propagated sources, and their
    `coupling`.
    """
    projection, problem = Projection.of(setup, estimate, shared), setup.problem
    fitted = projection(fitted_sources(problem, estimate))
    of_matrix, signs = _of_matrix(projection, problem.covariance)
    response, errors = responses(setup, projection, shared), setup.own_errors()

    of_point, files = pd.factorize(setup.data.points["file"])
    named: list[Part] = [("source", each.part) for each in setup.sources]
    count, before = len(setup.propagated), len(setup.source_names)
    first, last = [*named[:before], *[_MATRIX] * len(signs)], named[before:]
    # In a budget, bin centring stands last among the fitted sources.
    in_order = sorted(first, key=lambda part: part[1] == "centring reference") + last
    parts = list(dict.fromkeys([*(("file", name) for name in files), *in_order]))
    place = {part: i for i, part in enumerate(parts)}
    of_source = np.array([place[each] for each in first + last], int)
    sign = np.concatenate([np.ones(before), signs, np.ones(count)])
    noise = ErrorCauses(parts, of_point, of_source, errors.T @ projection.probe, sign)

    columns, values, gain = {}, projection.values, projection.gain
    for name, own in projection.own.items():
        shifts = np.hstack([fitted[name], of_matrix[name], response[name]])
        columns[name] = Response(values[name], own @ errors, gain[name], shifts)
    themselves = np.eye(count, len(sign), len(first))
    columns[ASSUMED] = Response.to_sources(np.zeros(count), themselves, noise)
    return Linear(columns, noise), coupling(setup, np.asarray(estimate.solved), response)


def fitted_sources(problem: Problem, estimate: Estimate) -> np.ndarray:
    """Return (N, S) the fitted sources, with the multiplicative ones scaled as in the estimate."""
    relative = np.asarray(problem.relative_sources) * np.asarray(estimate.source_scale)[:, None]
    return np.hstack([np.asarray(problem.sources), relative])


def _of_matrix(
    projection: Projection, matrix: np.typing.ArrayLike | None
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Turn the user's covariance matrix C into sources: a `root` of P C Pᵀ, with its signs."""
    sizes = [len(each) for each in projection.values.values()]
    columns, signs = np.zeros((sum(sizes), 0)), np.zeros(0)
    if matrix is not None:
        half = np.vstack([*projection(np.asarray(matrix)).values()])
        columns, signs = root(np.vstack([*projection(half.T).values()]))
    return dict(zip(projection.own, np.split(columns, np.cumsum(sizes)[:-1]), strict=True)), signs
