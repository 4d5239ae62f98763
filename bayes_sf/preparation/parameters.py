"""Parameters that cells share: the options ``--common`` and ``--form``.

``--common R`` gives a quantity one value in many cells, and ``--form`` makes it a user's formula
with free parameters. This file parses those options, and lays out the parameters of one quantity as
a `ParameterGroup`. `shared` turns the groups into constraints on the fit.
"""

import contextlib
import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from bayes_sf.array_checks import Numbers
from bayes_sf.compiling import run_once
from bayes_sf.data.measurements import equal_groups
from bayes_sf.estimators.forms import Traced
from bayes_sf.messages import SILENCE, InputError, Remarks, note, warning
from bayes_sf.options import items, repeated
from bayes_sf.physics.kinematics import NUCLEONS, hadronic_mass2, of_nucleons
from bayes_sf.preparation.cells import SEPARATE, bin_of, parse_bins
from bayes_sf.preparation.prepare import PreparationOptions
from bayes_sf.usercode import (
    Function,
    as_numbers,
    axis_name,
    is_variable,
    load_function,
    names_python,
)

VARIABLES = ("x", "Q2", "W2", "target", "charge")
"""What a form may depend on."""

_ALONE = 0.7
"""A common quantity with more values than this share of the cells draws a warning."""
_FEWEST_POINTS = 32
"""A form is evaluated at this many points, times a power of two."""


class CommonRequest(NamedTuple):
    """One entry of ``--common``."""

    name: str
    axis: str | None
    """The variable for each of whose values, or bins, there is one common value."""
    edges: np.ndarray | None


class FormRequest(NamedTuple):
    """One entry of ``--form``."""

    name: str
    function: Function
    variables: dict[str, str]
    """The kinematic arguments of the function, each with its name in `VARIABLES`."""
    start: dict[str, np.ndarray]
    """The starting value of each parameter, which may be an array."""

    @property
    def numbers(self) -> dict[str, float]:
        """The start of each number that is fitted: ``a``, or ``c[0]`` and ``c[1]`` of an array."""
        return {
            f"{name}[{','.join(map(str, index))}]" if index else name: float(number)
            for name, array in self.start.items()
            for index, number in np.ndenumerate(array)
        }


def _common(entry: str) -> CommonRequest:
    name, colon, grouping = (part.strip() for part in entry.partition(":"))
    if not name or set(name) & set("=,") or (colon and not grouping):
        raise InputError(
            f"Cannot read --common {entry!r}. Give one quantity each time, as R, R:x, FL:Q2 or "
            "xF3:x=0.1,0.2,0.4."
        )
    if not colon:
        return CommonRequest(name, None, None)
    axis = axis_name(grouping.partition("=")[0].strip(), "common")
    try:
        edges = parse_bins((grouping,))[axis] if "=" in grouping else None
    except InputError as error:
        raise InputError(f"--common {entry}: give two or more rising edges, from 0 up.") from error
    return CommonRequest(name, axis, edges)


def _formula(entry: object) -> FormRequest:
    """Load one ``--form``, and sort its arguments into kinematics and parameters."""
    pair = entry.split("=", 1) if isinstance(entry, str) else entry
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError("Give --form as NAME=FILE.py or, from Python, as {NAME: function}.")
    name, source = str(pair[0]).strip(), pair[1]
    if isinstance(source, str | os.PathLike):
        source = os.fspath(source).strip()
    if not callable(source) and not names_python(source):
        raise InputError(f"--form {name}: give FILE.py, which defines {name}(x, Q2, a=0.3, ...).")
    quantity, function, what = name, load_function(source, name), f"--form {name}"
    spelled = {variable.lower(): variable for variable in VARIABLES}
    variables, start = {}, {}
    for name, argument in inspect.signature(function).parameters.items():
        default = argument.default
        if argument.kind not in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY):
            raise InputError(f"{what} must name each argument, as in (x, Q2, a=0.3, b=-0.1).")
        if name.lower() in spelled and is_variable(function, name, spelled[name.lower()], what):
            variables[name] = spelled[name.lower()]
        elif default is argument.empty:
            raise InputError(
                f"{what} takes {name!r}, which is none of {', '.join(VARIABLES)}. If it is a "
                f"parameter, give it a starting value: {name}=1.0."
            )
        elif (array := as_numbers(default)) is not None and array.size and np.isfinite(array).all():
            start[name] = array
        else:
            raise InputError(
                f"{what}: the starting value of {name} must be a finite number or an array of them."
            )
    if not start:
        raise InputError(
            f"{what} has no parameters. Add arguments with starting values, such as a=0.3, or "
            "give a known function with --assume."
        )
    return FormRequest(quantity, function, variables, start)


def _in_card(entry: str, folder: Path) -> str:
    name, equals, path = entry.partition("=")
    return f"{name}={folder / path.strip()}" if equals else entry


class SharedOptions(PreparationOptions):
    """Common values and forms"""

    common = repeated(
        lambda entries: tuple(map(_common, entries)),
        "One value for all cells (R), for each x or Q² (R:x, FL:Q2), or for each bin "
        "(xF3:x=0.1,0.2,0.4). Repeatable.",
    )
    form = items(
        lambda entries: tuple(map(_formula, entries)),
        "NAME=FILE.py, with a function NAME(x, Q2, a=0.3, b=-0.1) whose defaults are the "
        "starting values of its parameters. Repeatable.",
        "str | Sequence[object] | Mapping[str, object]",
        _in_card,
    )

    @property
    def shares_parameters(self) -> bool:
        return bool(self.common or self.form)


class TargetForm(NamedTuple):
    """A form for one target and charge."""

    formula: FormRequest
    family: dict[str, str | float]
    """That target and charge, as far as they tell the cells apart or the form asks for them."""
    parameters: list[int]
    """Where its parameters stand among those of its `ParameterGroup`."""
    cells: np.ndarray

    def __call__(self, x: Numbers, q2: Numbers, own: Array) -> Array:
        """Evaluate the quantity at these points, for the values ``own`` of its parameters."""
        return self.at({"x": x, "Q2": q2, "W2": hadronic_mass2(x, q2)}, own, x.shape)

    def at(self, kinematics: Mapping[str, Numbers], own: Array, shape: tuple[int, ...]) -> Array:
        """Evaluate it from those of x, Q2 and W2 that the form takes, which have this shape."""
        name, function, variables, start = self.formula
        known = {**kinematics, **self.family}
        arguments = {spelling: known[key] for spelling, key in variables.items()}
        first = 0
        for key, array in start.items():
            arguments[key] = own[first : first + array.size].reshape(array.shape)
            first += array.size
        value = function(**arguments)
        if not isinstance(value, Array | np.ndarray | float) or np.shape(value) not in ((), shape):
            raise InputError(f"--form {name} must return one number for each point.")
        return jnp.broadcast_to(value, shape)


@dataclass(frozen=True, eq=False)
class ParameterGroup:
    """The M parameters of one shared quantity."""

    table: pd.DataFrame
    """A row for each: its name, the cells that it serves, and its ``start``."""
    value: Callable[[Array], Array]
    """A function from the parameters (M,) to the quantity's values. It is a pytree."""
    index: np.ndarray
    """(B,) which of those values each cell has."""
    of_cell: np.ndarray | None = None
    """(B,) for a common value, each cell's parameter, or −1 outside every bin."""
    forms: tuple[TargetForm, ...] = ()
    remarks: Remarks = SILENCE


def common_group(common: CommonRequest, centres: pd.DataFrame) -> ParameterGroup:
    """Lay out the common values of a quantity: one for all cells, or for each value or bin.

    Targets, and the charges of a charged current, each have values of their own.
    """
    name, axis, edges = common
    labels = centres[[key for key in SEPARATE if key in centres]].copy()
    inside = (centres["n"] > 0).to_numpy()
    remarks = SILENCE
    if axis is not None:
        labels[axis] = position = variable(centres, axis, f"--common {name}:{axis}")
    if edges is not None:
        within = (position >= edges[0]) & (position <= edges[-1])
        if outside := np.count_nonzero(inside & ~within):
            remarks = note(f"{outside} cells lie in no bin of --common {name}, and keep their own.")
        inside = inside & within
        labels[f"{axis}_min"], labels[f"{axis}_max"], labels[axis] = bin_of(position, edges)
    if not inside.any():
        raise InputError(f"No cell lies in a bin of --common {name}. Check the edges.")
    labels = labels[inside]
    place = equal_groups([np.zeros(len(labels)), *(labels[key].to_numpy() for key in labels)])
    index = np.full(len(centres), -1)
    index[inside] = place
    table = labels.iloc[np.unique(place, return_index=True)[1]].assign(name=name, start=0.0)
    if axis is not None and edges is None and len(table) > max(_ALONE * len(place), 10):
        remarks += warning(
            f"--common {name}:{axis} gives {len(table)} values for {len(place)} cells, so almost "
            f"nothing is shared: the cells lie at scattered {axis}. Give bins, such as --common "
            f"{name}:{axis}={_edges(position[inside])}."
        )
    return ParameterGroup(table, Partial(jnp.asarray), np.maximum(index, 0), index, remarks=remarks)


def _edges(positions: np.ndarray) -> str:
    """Suggest the edges of up to eight bins that hold all the cells, about as many in each."""
    count = int(np.clip(len(positions) // 5, 2, 8))
    edges = np.quantile(positions, np.linspace(0, 1, count + 1))
    edges[[0, -1]] *= 0.94, 1.06
    return ",".join(dict.fromkeys(f"{float(f'{edge:.2g}'):g}" for edge in edges))


def form_group(formula: FormRequest, centres: pd.DataFrame, target: str | None) -> ParameterGroup:
    """Lay out the parameters of a form, and check that it is finite at their starting values.

    Each target and charge has parameters of its own, unless the form takes that as an argument.
    ``target`` is that of all the data, if they have just one.
    """
    what, taken = f"--form {formula.name}", set(formula.variables.values())
    if "target" in taken and "target" not in centres and target is not None:
        centres = centres.assign(target=target)
    for name in taken:
        variable(centres, name, what)
    keys = [key for key in SEPARATE if key in centres]
    # A centre that no point reaches has no target.
    families = centres[keys].assign(all=0).dropna().groupby([*keys, "all"])
    owners: list[dict[str, str | float]] = []
    forms = []
    for cells in (rows.index for _, rows in families):
        family = {key: centres.loc[cells, key].tolist()[0] for key in keys}
        owner = {key: label for key, label in family.items() if key not in taken}
        owners += [] if owner in owners else [owner]
        first = owners.index(owner) * len(formula.numbers)
        places = list(range(first, first + len(formula.numbers)))
        forms.append(TargetForm(formula, family, places, np.asarray(cells)))
    table = pd.DataFrame(
        {**owner, "name": name, "start": start}
        for owner in owners
        for name, start in formula.numbers.items()
    )
    start = table["start"].to_numpy()
    traced, index = _traced(forms, centres, start, what)
    values, slopes = (np.asarray(each)[index] for each in traced.with_slopes(start, what))
    if not (finite := np.isfinite(values) & np.isfinite(slopes).all(axis=-1)).all():
        centre = centres.iloc[np.argmin(finite)][["x", "Q2"]].dropna()
        where = ", ".join(f"{key} = {number:.4g}" for key, number in centre.items())
        raise InputError(
            f"{what}, or a derivative of it, is not finite at {where} with the starting values. "
            "Choose others, or cut that point with --select."
        )
    return ParameterGroup(table, traced, index, forms=tuple(forms))


def tied_group(formula: FormRequest, centres: pd.DataFrame, is_function: bool) -> ParameterGroup:
    """Lay out a form for p and one for d, from which the cells of n, d/p and their like follow.

    Each such cell is evaluated as a cell of p and as one of d. A quantity that is no function
    itself, such as R, takes the proton's value there, and so does any but F2 in a ratio.
    """
    factors = {i: of_nucleons(t) for i, t in enumerate(centres["target"]) if t not in NUCLEONS}
    tied = np.array([i for i, each in factors.items() if each])
    plain = np.setdiff1d(np.arange(len(centres)), tied)
    both = [centres.iloc[plain], *(centres.iloc[tied].assign(target=name) for name in NUCLEONS)]
    group = form_group(formula, pd.concat(both, ignore_index=True), None)
    own, *parents = np.split(group.index, [len(plain), len(plain) + len(tied)])

    sides = np.array([factors[i] for i in tied])
    protons = sides[:, 1].any(axis=1) & (formula.name != "F2") | (not is_function)
    sides[protons] = of_nucleons("p")
    index, cell = np.zeros(len(centres), int), np.concatenate([plain, tied, tied])
    index[plain], index[tied] = len(tied) + own, np.arange(len(tied))
    forms = tuple(form._replace(cells=cell[form.cells]) for form in group.forms)
    value = Partial(_with_tied, group.value, np.stack(parents, axis=1), sides)
    return ParameterGroup(group.table, value, index, forms=forms)


def _with_tied(
    value: Callable[[Array], Array], parents: Array, sides: Array, parameters: Array
) -> Array:
    """Put the values of T tied cells first, from ``parents`` (T, 2) and ``sides`` (T, 2, 2)."""
    values = value(parameters)
    above, below = (sides * values[parents][:, None]).sum(axis=-1).T
    return jnp.concatenate([above / jnp.where(sides[:, 1].any(axis=1), below, 1), values])


def _traced(
    forms: list[TargetForm], centres: pd.DataFrame, start: np.ndarray, what: str
) -> tuple[Traced, np.ndarray]:
    """The forms as one function of the parameters, and the place (B,) of each cell in its result.

    The cells' x and Q² are its data, padded to one of a few lengths, so that another cut finds the
    fit in JAX's cache. A form that needs the very cells, as through x.mean(), gets them unpadded.
    """
    kinematics = centres[["x", "Q2"]].to_numpy(float)

    def values(parameters: Array, *places: Numbers) -> Array:
        each = (
            form(at[:, 0], at[:, 1], parameters[np.array(form.parameters)])
            for form, at in zip(forms, places, strict=True)
        )
        # The cells that no form serves take the zero.
        return jnp.concatenate([jnp.zeros(1), *each])

    def index(places: list[np.ndarray]) -> np.ndarray:
        found, firsts = np.zeros(len(centres), int), np.cumsum([1, *map(len, places)])
        for form, first in zip(forms, firsts, strict=False):
            found[form.cells] = first + np.arange(len(form.cells))
        return found

    own, example = [kinematics[form.cells] for form in forms], jnp.asarray(start)
    try:
        plain = Traced.of(lambda parameters: values(parameters, *own), example, what)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{what} failed: {type(error).__name__}: {error}") from error
    longer = [np.resize(at, (max(_FEWEST_POINTS, 1 << len(at).bit_length()), 2)) for at in own]
    # The user's code may fail in any way on other points than its own.
    with contextlib.suppress(Exception):
        padded = Traced.of(values, example, what, *longer)
        # The test is made away from the starting values, at which a term may vanish.
        beside = np.where(start == 0, 1e-2, 1.01 * start)
        one, other = run_once(_each, (plain, padded), beside)
        if np.allclose(one[index(own)], other[index(longer)], 1e-12, 0):
            return padded, index(longer)
    return plain, index(own)


def _each(functions: tuple[Traced, ...], parameters: Array) -> list[Array]:
    return [function(parameters) for function in functions]


def variable(centres: pd.DataFrame, name: str, what: str) -> np.ndarray:
    """Return one variable (B,) of the centres. ``what`` needs it, and is named in a refusal."""
    if name == "W2" and name not in centres:
        return np.asarray(hadronic_mass2(centres["x"].to_numpy(), variable(centres, "Q2", what)))
    if name not in centres or centres[name].isna().all():
        cure = "Leave it out, or give the cells in Q2" if name == "Q2" else "Leave it out"
        raise InputError(f"{what} needs {name}, which does not tell these cells apart. {cure}.")
    return centres[name].to_numpy()
