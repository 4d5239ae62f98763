"""A result as a function of x and Q², for predictions and integrals between its cells.

A fit of free cells says nothing between them. Three things do: a fitted form, a common value, and
the draws of a prior that is continuous in x and Q². Each is a `Parameterization`, which gives some
quantities at any point, with their errors.

Those need not be the extracted functions: a user may give forms for F2 and R, where F2 and FL were
extracted. A `Continuum` therefore solves for the functions first, and then derives every other
quantity as the result did in its own cells. `continuum` makes one from a result.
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
from bayes_sf.messages import InputError
from bayes_sf.physics.kinematics import NUCLEONS, of_nucleons
from bayes_sf.physics.process import AnyForm
from bayes_sf.physics.terms import Formulas, unit_functions
from bayes_sf.preparation.cells import SEPARATE, for_process
from bayes_sf.preparation.setup import columns_at
from bayes_sf.preparation.shared import Shared
from bayes_sf.results import stored_functions
from bayes_sf.results.draws import Draws, along_draws, response_to
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.posterior import SCORE, Posterior
from bayes_sf.results.propagation import Derivation, Rows
from bayes_sf.results.result import FormInfo
from bayes_sf.uncertain import ASSUMED, FOR_ALL_ROWS, PARAMETERS, Values, signed_square


class Parameterization(Protocol):
    """A source of some quantities at any x and Q²."""

    @property
    def names(self) -> Sequence[str]:
        """The quantities that it gives."""

    @property
    def obstacle(self) -> str:
        """A message on why it cannot be evaluated, or the empty string if it can."""

    def needs_q2(self, name: str) -> bool:
        """Tell whether this one of its quantities depends on Q²."""

    def require(self, centres: pd.DataFrame, /) -> None:
        """Refuse centres that the result's tables do not cover. There `at` may give NaN."""

    def at(self, parameters: AnyForm, centres: pd.DataFrame, /) -> AnyForm:
        """Return its quantities at these x, Q² and targets, with the columns `FOR_ALL_ROWS`.

        ``parameters`` is the result's own `Uncertain`, or that of a pseudo-experiment.
        """


_Function = Callable[[Numbers, Numbers, Array], Array]
"""A form: it takes x (M,), Q² (M,) and its own parameters, and returns (M,)."""


def _constant(x: Numbers, q2: Numbers, own: Array) -> Array:
    """The form of a value that is common to all cells."""
    return own[0]


@dataclass(frozen=True)
class _FromParameters:
    """The JAX function from the parameters to the quantities that their forms give in each row."""

    forms: tuple[tuple[str, tuple[int, ...], _Function | None], ...]
    """For each form: its quantity, the rows of its parameters, and its function if it has one."""

    def __call__(self, values: Values, at: Values) -> dict[str, Array]:
        """Evaluate each form in the rows of its target and charge, which ``at["form i"]`` marks.

        A form that is only a table comes ready evaluated: as the column ``draws i`` of a posterior,
        or for a fit as ``at["tangent i"]``, its intercept and its slopes in the parameters.
        """
        parameters = jnp.asarray(values[PARAMETERS])
        found: dict[str, Array] = {}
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
    """The `Parameterization` of a result that was made with --form or --common.

    A common value counts as a constant form. One for each x, Q² or bin holds only at the cells that
    share it and at its own label, so its quantity is given only if every wanted point lies there.
    """

    result: Extraction
    forms: list[FormInfo]
    functions: tuple[_Function | None, ...]
    """The function of each form, or None to read its stored table instead."""

    @classmethod
    def of(
        cls, result: Extraction, shared: Shared | None, centres: pd.DataFrame | None
    ) -> "SharedParameters":
        """Collect the stored forms, or those of ``shared``, and the constant ones."""
        forms, table = list(result.info.get("forms", [])), result.tables["parameters"]
        functions: list[_Function | None] = [
            stored_functions.FormAsSteps(f["steps"]) if "steps" in f else None for f in forms
        ]
        if shared is not None:
            functions = [partial(f.__call__) for _, f, _ in stored_functions.each_form(shared)]
        common = table[(table["kind"] == "common") & (PARAMETERS in result.uncertain.columns)]
        for name, own in common.groupby("quantity", sort=False):
            rows = own.index.to_numpy()
            if _axes(own):
                rows = np.unique(
                    -1 if centres is None else _common_rows(result, str(name), centres)
                )
            for row in rows.tolist() if rows.min() >= 0 else ():
                plain = FormInfo(
                    quantity=str(name), family={}, variables=[], rows=[row], axes=[], obstacle=""
                )
                forms, functions = [*forms, plain], [*functions, _constant]
        return cls(result, forms, tuple(functions))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(each["quantity"] for each in self.forms))

    def needs_q2(self, name: str) -> bool:
        return any({"Q2", "W2"} & {*f["variables"]} for f in self.forms if f["quantity"] == name)

    @property
    def obstacle(self) -> str:
        table = self.result.tables["parameters"]
        status = table["status"][(table["kind"] == "form") | (table["status"] == "not converged")]
        if (status == "not in the slice").any():
            return "The slice lacks parameters that the form needs. Take the whole."
        if (status != "ok").any():
            return "This fit did not converge, or is degenerate, so it says nothing between cells."
        for form in (each for each in self.forms if each["obstacle"]):
            return (
                f"The form of {form['quantity']} could not be stored, as {form['obstacle']}. Write "
                "it with jax.numpy as a function of each point's x and Q2, or evaluate it with the "
                "table 'parameters'."
            )
        return ""

    def common_values(self, centres: pd.DataFrame) -> dict[str, np.ndarray]:
        """Return for each common quantity (n,) each centre's row in ``parameters``, or −1."""
        pairs = zip(self.forms, self.functions, strict=True)
        names = {form["quantity"] for form, function in pairs if function is _constant}
        return {name: _common_rows(self.result, name, centres) for name in names}

    def require(self, centres: pd.DataFrame) -> None:
        for i, form in (each for each in enumerate(self.forms) if self.functions[each[0]] is None):
            places = centres[_in_family(form, centres)][["x", "Q2"]].astype(float)
            found = stored_functions.form_at(form, self.result.arrays, i, *places.to_numpy().T)
            if len(lost := places[~np.isfinite(found[:, 0])]):
                words = ", ".join(f"{key} = {v:.6g}" for key, v in lost.iloc[0].dropna().items())
                raise InputError(
                    f"The result keeps the form of {form['quantity']} as a table, which does not "
                    f"hold it at {words}. The form is not finite there or changes too abruptly, or "
                    "the point is too far from the data. Leave that place out, or evaluate the "
                    "form with the table 'parameters'."
                )

    def at(self, parameters: AnyForm, centres: pd.DataFrame) -> AnyForm:
        x, q2 = centres[["x", "Q2"]].to_numpy(float).T
        at, given = {"x": x, "Q2": q2}, parameters.only(FOR_ALL_ROWS)
        each, arrays, common = [], self.result.arrays, self.common_values(centres)
        for i, (form, function) in enumerate(zip(self.forms, self.functions, strict=True)):
            each.append((form["quantity"], tuple(rows := form["rows"]), function))
            at[f"form {i}"] = _in_family(form, centres)
            if function is _constant:
                at[f"form {i}"] = common[form["quantity"]] == rows[0]
            if function is not None:
                continue
            table = stored_functions.form_at(form, arrays, i, x, q2)
            if isinstance(given, Draws):
                own = given.columns[PARAMETERS][rows]
                draws = stored_functions.draws_from(table, arrays, i, own)
                given = given.with_columns({**given.columns, f"draws {i}": draws})
            else:
                # The value at the fitted parameters becomes the tangent's intercept.
                table[:, 0] -= table[:, 1:] @ self.result.uncertain.value(PARAMETERS)[rows]
                at[f"tangent {i}"] = table
        found = given.map(Partial(_FromParameters(tuple(each))), at)
        return found.only([*FOR_ALL_ROWS, *self.names])


def _axes(common: pd.DataFrame) -> list[str]:
    """Name the variables by which these rows of ``parameters`` tell their common values apart."""
    return [key for key in ("x", "Q2", "W2") if key in common and common[key].notna().any()]


def _common_rows(result: Extraction, name: str, centres: pd.DataFrame) -> np.ndarray:
    """Return (n,) the row of ``parameters`` that holds a common quantity at each centre, or −1."""
    table = result.tables["parameters"]
    known = table[table["quantity"] == name].reset_index(names="row")
    axes, keys = _axes(known), [key for key in SEPARATE if key in centres and key in known]
    if axes and (of_cells := result.arrays.get("parameter_of_cell")) is not None:
        cells = result.results[: len(of_cells)]
        cells = cells.assign(row=of_cells[:, result.quantities.index(name)]).query("row >= 0")
        axes = ["x", "Q2"] if "W2" in axes else axes
        known = pd.concat([known, cells.drop_duplicates([*axes, *keys])])
    same = np.ones((len(centres), len(known)), bool)
    for key in axes:
        wanted = centres.reindex(columns=[key]).to_numpy(float)
        same &= np.isclose(wanted, known[key].to_numpy(float), 1e-6, 0)
    for key in keys:
        same &= centres[[key]].to_numpy() == known[key].to_numpy()
    return np.where(same.any(axis=1), known["row"].to_numpy(int)[same.argmax(axis=1)], -1)


def _in_family(form: FormInfo, centres: pd.DataFrame) -> np.ndarray:
    """Mark (n,) the centres that have this form's target and charge."""
    keys = [key for key in form["family"] if key in centres]
    return (centres[keys] == [form["family"][key] for key in keys]).all(axis=1).to_numpy()


@dataclass(frozen=True, eq=False)
class ContinuousPrior:
    """The `Parameterization` of a posterior whose draws are functions of x and Q²."""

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
        scale = None if np.isnan(q2).any() else q2
        found = prediction.functions_at(self.posterior.arrays, sites, x, scale)
        found = found.reshape(*found.shape[:-1], -1, len(self.names))
        found = found[:, :, np.arange(len(x)), self._copies(centres, found.shape[-2])]
        columns = {name: along_draws(found[..., k]) for k, name in enumerate(self.names)}
        if SCORE in sites:
            score, amplitudes = along_draws(sites[SCORE]), parameters.columns[ASSUMED]
            columns = {n: c + response_to(c, score) @ amplitudes for n, c in columns.items()}
        return parameters.with_columns({**parameters.only(FOR_ALL_ROWS).columns, **columns})

    def _copies(self, centres: pd.DataFrame, count: int) -> np.ndarray:
        """Return (n,) which copy of the functions each centre has: the model has one for each
        target.
        """
        if count == 1:
            return np.zeros(len(centres), int)
        names = list(self.posterior.sites()["function"].to_numpy()[:: len(self.names)])
        words = centres.filter(SEPARATE).astype(str).agg(" ".join, axis=1)
        return np.array([names.index(f"{self.names[0]} {each}") for each in words])


@dataclass(frozen=True)
class _Inversion:
    """The JAX function that solves for the ``functions``, given the values of as many quantities.

    Each quantity q is a quotient a / b of two expressions that are linear in the functions. So its
    value is one linear equation, a − q b = 0. For example, R gives FL − R (F2 − FL) = 0.
    """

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
    """Every quantity that a result gives at any x and Q²."""

    parameterization: Parameterization
    derivation: Derivation
    families: pd.DataFrame
    """The targets and charges that were fitted, as far as they tell the rows apart."""

    @cached_property
    def _inversion(self) -> _Inversion:
        """Find the largest set of parameterized quantities that can be solved for the functions.

        That is a set of n quantities which together involve just n functions. F2 and R determine F2
        and FL, but R alone determines neither.
        """
        formulas = self.derivation.formulas
        given = [name for name in self.parameterization.names if name in formulas.names]
        for size in range(len(given), 0, -1):
            for chosen in itertools.combinations(given, size):
                held = {function for name in chosen for function in formulas.made_of(name)}
                if len(held) == size:
                    return _Inversion(formulas, chosen, tuple(sorted(held)))
        return _Inversion(formulas, (), ())

    @property
    def names(self) -> list[str]:
        """The quantities that it gives: those parameterized, and those that follow from them."""
        formulas, given = self.derivation.formulas, self.parameterization.names
        settled = set(self._inversion.functions)
        follow = [n for n in formulas.names if n in given or set(formulas.made_of(n)) <= settled]
        return [*dict.fromkeys([*follow, *given])]

    def needs_q2(self, name: str) -> bool:
        """Tell whether a quantity depends on Q². One that is derived is always taken to."""
        return name not in self.parameterization.names or self.parameterization.needs_q2(name)

    @property
    def depends_on_q2(self) -> bool:
        """Whether the parameters describe a dependence on Q², and not only the assumptions."""
        return any(map(self.parameterization.needs_q2, self.parameterization.names))

    def rows(self, x: np.ndarray, q2: np.ndarray) -> Rows:
        """Return the rows of these points (n,), for each target and charge in turn."""
        wanted = for_process(pd.DataFrame({"x": x, "Q2": q2}), self.derivation.process)
        centres = self.families.merge(wanted.assign(n=0), how="cross")
        centres = centres[["x", "Q2", "n", *self.families]]
        rows = self._usable_at(centres).derivation.rows(centres)
        # The further rows would lack a quantity that is given, but whose functions are not.
        complete = {*self.parameterization.names} <= {*self._inversion.given}
        return rows if complete else rows._replace(further=None)

    def _usable_at(self, centres: pd.DataFrame) -> "Continuum":
        """Return itself or, if the centres have no Q², a version that derives nothing."""
        if centres["Q2"].notna().all() or not self.derivation.formulas.derived:
            return self
        names = tuple(self.parameterization.names)
        bare = Derivation(self.derivation.process.bare(names), names, {}, (), {}, None)
        return Continuum(self.parameterization, bare, self.families)

    def __call__(self, parameters: AnyForm, rows: Rows) -> AnyForm:
        """Evaluate every quantity in these rows, with the errors that the ``parameters`` have."""
        given = self.parameterization.at(parameters, rows.cells)
        inversion = self._usable_at(rows.cells)._inversion
        if set(inversion.given) != set(inversion.functions):
            given = given.map(Partial(inversion), rows.at)
        return rows(given)


def families(result: Extraction) -> pd.DataFrame:
    """Return the targets and charges that were both measured and solved, a row for each."""
    points = result.tables["points"]
    if not (keys := [key for key in SEPARATE if key in result.results and key in points]):
        return pd.DataFrame(index=[0])
    solved = result.results[result.solved][keys].drop_duplicates()
    if result.info.get("tied"):
        others = solved[solved["target"].map(of_nucleons).isna()]
        return pd.concat([pd.DataFrame({"target": NUCLEONS}), others], ignore_index=True)
    return solved.merge(points[keys].drop_duplicates())


def continuum(
    result: Extraction, shared: Shared | None = None, wanted: pd.DataFrame | None = None
) -> Continuum | None:
    """Return a result's `Continuum`, or None if it says nothing between its cells.

    With ``shared``, the user's forms take the place of their tables, which hold only near the
    fitted parameters. With ``wanted`` x and Q2, common values that hold just there count too.
    """
    found: Parameterization
    if "parameters" in result.tables:
        centres = None if wanted is None else families(result).merge(wanted, how="cross")
        found = SharedParameters.of(result, shared, centres)
    elif isinstance(result, Posterior) and result.predicts():
        found = ContinuousPrior(result, result.info["derivation"]["functions"])
    else:
        return None
    return Continuum(found, result.derivation, families(result)) if found.names else None
