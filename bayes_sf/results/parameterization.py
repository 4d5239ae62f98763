"""What gives a result's functions between its cells: forms, common values or a continuous prior.

A `Parameterization` turns parameters into some quantities at any x and Q². A `Continuum` completes
those into all that follows, by the same `Derivation` as the result's own cells.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from bayes_sf.array_checks import Numbers
from bayes_sf.physics.process import AnyForm
from bayes_sf.physics.terms import Formulas, unit_functions
from bayes_sf.preparation.cells import SEPARATE, for_process
from bayes_sf.preparation.setup import columns_at
from bayes_sf.preparation.shared import Shared
from bayes_sf.results import stored_forms
from bayes_sf.results.draws import Draws, along_draws, response_to
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.posterior import SCORE, Posterior
from bayes_sf.results.propagation import Derivation, Rows
from bayes_sf.results.result import FormInfo
from bayes_sf.uncertain import ASSUMED, FOR_ALL_ROWS, PARAMETERS, Values, signed_square


class Parameterization(Protocol):
    @property
    def names(self) -> Sequence[str]:
        """The quantities that it gives."""

    @property
    def obstacle(self) -> str:
        """Why it cannot be evaluated, if it cannot."""

    def needs_q2(self, name: str) -> bool: ...

    def require(self, centres: pd.DataFrame, /) -> None:
        """Refuse centres at which a result has not kept it. There `at` may give NaN."""

    def at(self, parameters: AnyForm, centres: pd.DataFrame, /) -> AnyForm:
        """Those columns at these x, Q² and targets, beside the columns for all rows."""


_Function = Callable[[Numbers, Numbers, Array], Array]
"""A form, from x (M,), Q² (M,) and its own parameters to (M,)."""


@dataclass(frozen=True)
class _SharedValues:
    forms: tuple[tuple[str, tuple[int, ...], _Function | None], ...]
    """The quantity, the rows of the parameters, and the function unless there is only a table."""
    common: tuple[str, ...]
    """The quantities that have common values."""

    def __call__(self, values: Values, at: Values) -> dict[str, Array]:
        """``at`` says which rows each form serves, and each row's place among the parameters.

        A table comes as a column of draws, or for a fit as a tangent in ``at``.
        """
        parameters = jnp.asarray(values[PARAMETERS])
        found = {n: jnp.where(at[n] < 0, jnp.nan, parameters[at[n]]) for n in self.common}
        for i, (name, rows, function) in enumerate(self.forms):
            own = parameters[np.array(rows)]
            if function is not None:
                formed = function(at["x"], at["Q2"], own)
            elif f"draws {i}" in values:
                formed = jnp.asarray(values[f"draws {i}"])
            else:
                formed = jnp.asarray(at[f"tangent {i}"]) @ jnp.append(1.0, own)
            found[name] = jnp.where(at[f"form {i}"], formed, found.get(name, jnp.nan))
        return found


@dataclass(frozen=True, eq=False)
class SharedParameters:
    """Forms, and common values. One for each x, Q² or bin holds only where the result has it."""

    result: Extraction
    common: tuple[str, ...]
    functions: tuple[_Function | None, ...]
    """For each form. None stands for its table, which holds only at the result's own parameters."""

    @classmethod
    def of(
        cls, result: Extraction, centres: pd.DataFrame | None, shared: Shared | None
    ) -> "SharedParameters":
        """With the common values that hold at these centres or, without any, everywhere."""
        table, common = result.tables["parameters"], []
        for name in table["quantity"][table["kind"] == "common"].unique():
            everywhere = not _axes(table[table["quantity"] == name])
            if everywhere or (centres is not None and (_places(result, name, centres) >= 0).all()):
                common.append(name)
        stored = result.info.get("forms", [])
        functions: list[_Function | None]
        if shared is None:
            functions = [
                stored_forms.Steps(each["steps"]) if "steps" in each else None for each in stored
            ]
        else:
            functions = [partial(form.__call__) for _, form, _ in stored_forms.each_form(shared)]
        kept = tuple(common) if PARAMETERS in result.uncertain.columns else ()
        return cls(result, kept, tuple(functions))

    @property
    def names(self) -> list[str]:
        formed = (each["quantity"] for each in self.result.info.get("forms", []))
        return [*dict.fromkeys(formed), *self.common]

    def needs_q2(self, name: str) -> bool:
        own = (each for each in self.result.info.get("forms", []) if each["quantity"] == name)
        return any({"Q2", "W2"} & {*each["variables"]} for each in own)

    @property
    def obstacle(self) -> str:
        table = self.result.tables["parameters"]
        status = table["status"][(table["kind"] == "form") | (table["status"] == "not converged")]
        if (status == "not in the slice").any():
            return "The slice lacks parameters that the form needs. Take the whole."
        if (status != "ok").any():
            return "This fit did not converge, or is degenerate, so it says nothing between cells."
        return next(filter(None, map(stored_forms.obstacle, self.result.info.get("forms", []))), "")

    def places(self, centres: pd.DataFrame) -> dict[str, np.ndarray]:
        return {name: _places(self.result, name, centres) for name in self.common}

    def require(self, centres: pd.DataFrame) -> None:
        for i, entry in enumerate(self.result.info.get("forms", [])):
            if self.functions[i] is None:
                x, q2 = centres[_served(entry, centres)][["x", "Q2"]].to_numpy(float).T
                stored_forms.Stored(entry, self.result.arrays, i).require(x, q2)

    def at(self, parameters: AnyForm, centres: pd.DataFrame) -> AnyForm:
        x, q2 = centres[["x", "Q2"]].to_numpy(float).T
        at, given = {"x": x, "Q2": q2} | self.places(centres), parameters.only(FOR_ALL_ROWS)
        each = []
        for i, entry in enumerate(self.result.info.get("forms", [])):
            each.append((entry["quantity"], tuple(entry["rows"]), self.functions[i]))
            at[f"form {i}"], table = (
                _served(entry, centres),
                stored_forms.Stored(entry, self.result.arrays, i),
            )
            if self.functions[i] is None and isinstance(given, Draws):
                draws = table.draws(x, q2, given.columns[PARAMETERS])
                given = given.with_columns({**given.columns, f"draws {i}": draws})
            elif self.functions[i] is None:
                at[f"tangent {i}"] = table.tangent(x, q2, self.result.uncertain.value(PARAMETERS))
        found = given.map(Partial(_SharedValues(tuple(each), self.common)), at)
        return found.only([*FOR_ALL_ROWS, *self.names])


def _served(form: FormInfo, centres: pd.DataFrame) -> np.ndarray:
    """(n,) which centres have this form's target and charge."""
    keys = [key for key in form["family"] if key in centres]
    return (centres[keys] == [form["family"][key] for key in keys]).all(axis=1).to_numpy()


def _axes(rows: pd.DataFrame) -> list[str]:
    return [key for key in ("x", "Q2", "W2") if key in rows and rows[key].notna().any()]


def _places(result: Extraction, name: str, centres: pd.DataFrame) -> np.ndarray:
    """(n,) the common value that each centre has, or −1: it must lie at a label, or at a cell."""
    table = result.tables["parameters"]
    known = table[table["quantity"] == name].rename_axis("place").reset_index()
    axes, keys = _axes(known), [key for key in SEPARATE if key in centres and key in known]
    if axes and (of_cells := result.arrays.get("parameter_of_cell")) is not None:
        cells = result.results[: len(of_cells)]
        cells = cells.assign(place=of_cells[:, result.quantities.index(name)]).query("place >= 0")
        axes = ["x", "Q2"] if "W2" in axes else axes
        known = pd.concat([known, cells.drop_duplicates([*axes, *keys])])
    elif "W2" in axes:
        return np.full(len(centres), -1)
    same = np.ones((len(centres), len(known)), bool)
    for key in axes:
        same &= np.isclose(centres[[key]].to_numpy(float), known[key].to_numpy(float), 1e-6, 0)
    for key in keys:
        same &= centres[[key]].to_numpy() == known[key].to_numpy()
    return np.where(same.any(axis=1), known["place"].to_numpy(int)[same.argmax(axis=1)], -1)


@dataclass(frozen=True, eq=False)
class ContinuousPrior:
    """A posterior whose draws are functions of x and Q²."""

    posterior: Posterior
    names: Sequence[str]
    obstacle = ""

    def needs_q2(self, name: str) -> bool:
        return bool(self.posterior.results["Q2"].notna().all())

    def require(self, centres: pd.DataFrame) -> None:
        """`at` refuses such centres itself."""

    def at(self, parameters: AnyForm, centres: pd.DataFrame) -> AnyForm:
        # NumPyro loads only for a posterior.
        from bayes_sf.bayes import prediction

        sites = {str(name): array.to_numpy() for name, array in self.posterior.sites().items()}
        x, q2 = (columns_at(centres, None)[key].astype(float) for key in ("x", "Q2"))
        found = prediction.functions_at(
            self.posterior.arrays, sites, x, None if np.isnan(q2).any() else q2
        )
        found = found.reshape(*found.shape[:-1], -1, len(self.names))
        found = found[:, :, np.arange(len(x)), self._copies(centres, found.shape[-2])]
        columns = {name: along_draws(found[..., k]) for k, name in enumerate(self.names)}
        if SCORE in sites:
            score, amplitudes = along_draws(sites[SCORE]), parameters.columns[ASSUMED]
            columns = {n: c + response_to(c, score) @ amplitudes for n, c in columns.items()}
        return parameters.with_columns({**parameters.only(FOR_ALL_ROWS).columns, **columns})

    def _copies(self, centres: pd.DataFrame, count: int) -> np.ndarray:
        """(n,) the model has a copy of the functions for each target: see `inference.families`."""
        if count == 1:
            return np.zeros(len(centres), int)
        names = list(self.posterior.sites()["function"].to_numpy()[:: len(self.names)])
        words = (
            centres[[key for key in SEPARATE if key in centres]].astype(str).agg(" ".join, axis=1)
        )
        return np.array([names.index(f"{self.names[0]} {each}") for each in words])


@dataclass(frozen=True)
class _Solution:
    """The functions that give some quantities their values. Each is one linear condition."""

    formulas: Formulas
    given: tuple[str, ...]
    functions: tuple[str, ...]

    def __call__(self, values: Values, at: Values) -> dict[str, Array]:
        roots = self.formulas.roots
        held = {n: signed_square(values[n]) if n in roots else values[n] for n in self.given}

        def misses(functions: Mapping[str, np.ndarray]) -> Array:
            trial = {**functions, **{key: values[key] for key in values.keys() & {ASSUMED}}}
            sides = (self.formulas.sides(trial, at, name) for name in self.given)
            each = zip(sides, self.given, strict=True)
            return jnp.stack([above - held[name] * below for (above, below), name in each], 1)

        zero, *units = map(misses, unit_functions(self.functions, len(at["x"])))
        matrix = jnp.stack(units, axis=-1) - zero[..., None]
        solved = jnp.linalg.solve(matrix, -zero[..., None])[..., 0]
        return dict(zip(self.functions, solved.T, strict=True))


@dataclass(frozen=True, eq=False)
class Continuum:
    """All that a result says at any x and Q²."""

    parameterization: Parameterization
    derivation: Derivation
    families: pd.DataFrame
    """The targets and charges that were fitted, as far as they tell the rows apart."""

    @cached_property
    def _solution(self) -> _Solution:
        """For the most of the given quantities that hold just as many functions."""
        formulas = self.derivation.formulas
        given = [name for name in self.parameterization.names if name in formulas.names]
        for size in range(len(given), 0, -1):
            for chosen in itertools.combinations(given, size):
                held = {function for name in chosen for function in formulas.made_of(name)}
                if len(held) == size:
                    return _Solution(formulas, chosen, tuple(sorted(held)))
        return _Solution(formulas, (), ())

    @property
    def names(self) -> list[str]:
        """The quantities that follow, in the order of a result."""
        formulas, given = self.derivation.formulas, self.parameterization.names
        settled = set(self._solution.functions)
        follow = [n for n in formulas.names if n in given or set(formulas.made_of(n)) <= settled]
        return [*dict.fromkeys([*follow, *given])]

    def needs_q2(self, name: str) -> bool:
        return name not in self.parameterization.names or self.parameterization.needs_q2(name)

    @property
    def depends_on_q2(self) -> bool:
        """Whether the parameters describe a dependence on Q², and not only the assumptions."""
        return any(map(self.parameterization.needs_q2, self.parameterization.names))

    def rows(self, x: np.ndarray, q2: np.ndarray) -> Rows:
        """These points for each family. Without Q², only what is given can be had."""
        wanted = for_process(pd.DataFrame({"x": x, "Q2": q2}), self.derivation.process)
        centres = self.families.merge(wanted.assign(n=0), how="cross")
        centres = centres[["x", "Q2", "n", *self.families]]
        rows = self._for(centres).derivation.rows(centres)
        # The further rows would lack a quantity that is given, but whose functions are not.
        return (
            rows
            if set(self.parameterization.names) <= {*self._solution.given}
            else rows._replace(further=None)
        )

    def _for(self, centres: pd.DataFrame) -> "Continuum":
        if centres["Q2"].notna().all() or not self.derivation.formulas.derived:
            return self
        names = tuple(self.parameterization.names)
        bare = Derivation(self.derivation.process.bare(names), names, {}, (), {}, None)
        return Continuum(self.parameterization, bare, self.families)

    def __call__(self, parameters: AnyForm, rows: Rows) -> AnyForm:
        given, solution = (
            self.parameterization.at(parameters, rows.cells),
            self._for(rows.cells)._solution,
        )
        if set(solution.given) != set(solution.functions):
            given = given.map(Partial(solution), rows.at)
        return rows(given)


def families(result: Extraction) -> pd.DataFrame:
    """See `Continuum.families`."""
    points = result.tables["points"]
    if not (keys := [key for key in SEPARATE if key in result.results and key in points]):
        return pd.DataFrame(index=[0])
    solved = result.results[result.solved][keys].drop_duplicates()
    return solved.merge(points[keys].drop_duplicates())


def continuum(
    result: Extraction, centres: pd.DataFrame | None = None, shared: Shared | None = None
) -> Continuum | None:
    """None if the result says nothing between its cells, or at these ``centres``.

    With ``shared``, the user's forms themselves take the place of their tables.
    """
    fitted = families(result)
    found: Parameterization
    if "parameters" in result.tables:
        wanted = None if centres is None else fitted.merge(centres, how="cross")
        found = SharedParameters.of(result, wanted, shared)
    elif isinstance(result, Posterior) and result.predicts():
        found = ContinuousPrior(result, result.info["derivation"]["functions"])
    else:
        return None
    return Continuum(found, result.derivation, fitted) if found.names else None
