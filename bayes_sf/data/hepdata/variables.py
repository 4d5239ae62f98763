"""What one block of a HEPData record measures, and at which kinematics.

The name of the dependent variable and the reaction, such as ``E+ P --> E+ X``, give the process,
the beam and the target. The kinematics come from the independent variables, the qualifiers, and the
printed means of bins or else their middles.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from bayes_sf.data import kinematics, names, numbers
from bayes_sf.data.draft import Draft
from bayes_sf.data.hepdata.tables import Block, Cell, Variable
from bayes_sf.data.options import ReadOptions
from bayes_sf.messages import InputError
from bayes_sf.physics.sizes import nucleus

_CROSS_SECTION = r"d2?(?:sig|sigma|σ)/(?:dx/?dy|dy/?dx)"
_PER_ENERGY = re.compile(
    rf"(?:1|10(?P<power>[0-9]{{1,2}}))/e(?:nu|ν)?{_CROSS_SECTION}|{_CROSS_SECTION}/e(?:nu|ν)?"
)
_REDUCED = re.compile(
    r"(?:sig(?:ma)?|σ)\(?(?:c=|name=)?,?(?:[nc]c,?)?r(?:ed|\b|[nc]c)|reduced|tildesigma"
)
_FLAVOURS = {
    "c": re.compile(r"charm|ccbar|cbarc|^(?:c|cbar|cq|cqbar)$"),
    "b": re.compile(r"beauty|bottom|bbbar|bbarb|^(?:b|bbar|bq|bqbar)$"),
}
_SIDE = r"(?:sigma|sig|σ)\(?(?:[qc]=|name=)?([\w-]+)\)?"
_QUOTIENT = re.compile(rf"{_SIDE}/{_SIDE}")
_LABELLED_REACTION = re.compile(r"(?:re|reaction)(?:\((?:[qc]=|name=)?(.+)\))?")
REACTION = ("re", "reaction")
_RANGE = re.compile(r"(?i)\s+to\s+|(?<=[0-9.])\s*[-–]\s*(?=[0-9.])")
_LIMIT = re.compile(r"[<>≤≥]|(?i:\.[lg][te]\.)")
_TRAILING_UNIT = re.compile(r"(?i)(.*[0-9.])\s*([mgt]ev\S*|deg\w*)")
_POLARIZATION = re.compile(r"(?:e|beam|lepton)?(?:pol|polari[sz]ation)(?:\(.*\)|e)?|pe|p\(e[+-]?\)")


class Reaction(NamedTuple):
    """What a reaction says. ``charge`` is the beam's, or for neutrinos the outgoing lepton's."""

    text: str = ""
    process: str | None = None
    charge: float = math.nan
    target: str = ""
    flavour: str = ""
    is_exclusive: bool = False
    """Whether it asks more of the final state than the lepton, and charm or beauty."""
    wrong_lepton: bool = False


def is_fitted_as_printed(name: str) -> bool:
    """Whether this is a reduced cross section, or (1/E) d²σ/dxdy."""
    key = names.squeeze(name)
    reduced = _REDUCED.search(key) and "/" not in key and "ratio" not in key
    return bool(reduced or _PER_ENERGY.fullmatch(names.formula(name)))


def power_of_ten(name: str) -> int:
    """The power of ten in a name, such as the 38 of ``((10**38)/E)*D2(SIG)/DX/DY``, or else 0."""
    match = _PER_ENERGY.fullmatch(names.formula(name))
    return int(match["power"] or 0) if match else 0


def reaction_of(block: Block) -> Reaction:
    """Find a block's reaction in its qualifier RE, or else in its table's keywords or its name."""
    if ratio := _ratio_of(block):
        return ratio
    key = names.squeeze(block.name)
    flavour = _flavour(key) or (names.quantity(block.name) or names.Quantity(0)).flavour
    process = "neutrino" if _PER_ENERGY.fullmatch(names.formula(block.name)) else None
    if _REDUCED.search(key):
        process = "nc" if "nc" in key or flavour else "cc" if "cc" in key else None
    listed = (each for each in block.variables if names.squeeze(each.name) in REACTION)
    stated = [variable.cells[0][0] for variable in listed if variable.cells]
    for text in stated or (block.reactions if len(block.reactions) == 1 else ()):
        if found := _parse(text.strip()):
            known = is_fitted_as_printed(block.name) or names.raw_observable(block.name)
            is_known = known or names.quantity(block.name)
            process = found.process if is_known and process != "neutrino" else process
            return found._replace(process=process, flavour=found.flavour or flavour)
    return Reaction(process=process, flavour=flavour)


def _ratio_of(block: Block) -> Reaction | None:
    """Read a name such as ``SIG(Q=FE)/SIG(Q=DEUT)``, if it is a ratio of two targets.

    A label stands for the qualifier that bears it, as ``RE(Q=FE)`` does, or else names a nucleus.
    The reactions must be neutral currents of charged leptons that differ only in their target.
    """
    if not (sides := _QUOTIENT.fullmatch(names.squeeze(block.name[:200]))):
        return None
    stated = [
        (match[1], _parse(each.cells[0][0].strip()))
        for each in block.variables
        if each.cells and (match := _LABELLED_REACTION.fullmatch(names.squeeze(each.name)))
    ]
    found = [each for _, each in stated] or list(map(_parse, block.reactions))
    kinds = {each and (each.process, str(each.charge), each.flavour) for each in found}
    if len(kinds) != 1 or not found[0] or found[0].process != "nc":
        return None
    labelled = {label: each.target for label, each in stated if each}
    targets = [labelled.get(label) or names.target(label) for label in sides.groups()]
    is_named = all(each in labelled.values() or nucleus(each) for each in targets)
    if not is_named or targets[0] == targets[1]:
        return None
    first = next((each for each in found if each and each.is_exclusive), found[0])
    return first._replace(process="ratio", target="/".join(targets))


def _flavour(word: str) -> str:
    return next((short for short, pattern in _FLAVOURS.items() if pattern.search(word)), "")


def _parse(text: str) -> Reaction | None:
    """Read ``BEAM TARGET --> LEPTON ... X``, in which beam and target may be swapped."""
    before, arrow, after = re.sub(r"-+>|→", ">", text.lower()).partition(">")
    incoming, outgoing = before.split(), after.split()
    if not arrow or len(incoming) != 2:
        return None
    beam, target = incoming if names.beam_charge(incoming[0]) is not None else incoming[::-1]
    if (charge := names.beam_charge(beam)) is None:
        return None
    lepton = next((word for word in outgoing if names.beam_charge(word) is not None), "")
    if lepton:
        outgoing.remove(lepton)
    hadrons = [word for word in outgoing if word not in ("x", "anything", "hadrons")]
    flavours = {_flavour(word) for word in hadrons}
    if names.beam_charge(lepton) == charge and outgoing == [target] and not names.is_neutrino(beam):
        return Reaction(text, "elastic", charge, names.target(target))
    is_exclusive = "" in flavours or len(flavours) > 1
    flavour = "" if is_exclusive else "".join(flavours)
    found = Reaction(text, None, charge, names.target(target), flavour, is_exclusive)
    if not names.is_neutrino(beam):
        return found._replace(process="cc" if names.is_neutrino(lepton) else "nc")
    if names.is_neutrino(lepton):
        return found._replace(process="neutrino", is_exclusive=True)
    return found._replace(process="neutrino", wrong_lepton=names.beam_charge(lepton) == -charge)


def plain_numbers(cells: list[str], place: str, decimal: str) -> np.ndarray:
    """(N,) the numbers of some cells, none of which may be in percent."""
    values, percent = numbers.column(cells, lambda row: f"{place}, row {row + 1}", decimal)
    if percent.any():
        raise InputError(f"{place}: only an error can be in percent. Give a plain number.")
    return values


class _Reading(NamedTuple):
    """A kinematic variable in our units."""

    variable: Variable
    role: str
    values: np.ndarray
    width: float
    """The largest ratio of the edges of a bin that has no value, or 0 if every row has one."""
    is_middle: np.ndarray
    """(N,) whether the value is the middle of its bin. HEPData's CSV prints that as a value."""


def _mean_of(name: str, options: ReadOptions) -> str | None:
    """The role of a variable that is a bin's mean, unless --column gives it another."""
    role = names.mean_of(names.understand(name).name)
    return role if options.header_of(name).role in (None, role) else None


def with_means(blocks: list[Block], options: ReadOptions) -> list[Block]:
    """Turn dependent variables that are means of the kinematics into variables of the others.

    A mean serves the blocks of its table whose qualifiers do not contradict its own.
    """

    def is_beside(mean: Block, block: Block) -> bool:
        axes = [[v for v in each.variables if not v.is_qualifier] for each in (mean, block)]
        own = {v.name: v.cells for v in mean.variables if v.is_qualifier}
        agree = all(own.get(v.name, v.cells) == v.cells for v in block.variables if v.is_qualifier)
        return agree and axes[0] == axes[1] and len(mean.values) == len(block.values)

    means: dict[tuple[str | None, str], list[Block]] = {}
    for block in (block for block in blocks if _mean_of(block.name, options)):
        means.setdefault((block.record, block.table), []).append(block)
    joined = []
    for block in (block for block in blocks if not _mean_of(block.name, options)):
        beside = [m for m in means.get((block.record, block.table), ()) if is_beside(m, block)]
        added = [Variable(m.name, m.unit, [(cell, "", "") for cell in m.values]) for m in beside]
        joined.append(block._replace(variables=[*block.variables, *added]))
    return joined


def _put_means(draft: Draft, found: list[_Reading], means: list[_Reading], place: str) -> None:
    """Put printed means in the place of the middles of bins in ``found``, or add them to it.

    A value at which the result is quoted stays. A qualifier is the mean of the whole table, so it
    does not replace what varies from row to row.
    """
    taken: dict[str, _Reading] = {}
    for mean in sorted(means, key=lambda m: (m.variable.is_qualifier, m.role not in ("x", "Q2"))):
        name, role, of_table = mean.variable.name, mean.role, mean.variable.is_qualifier
        first = taken.setdefault(role, mean)
        differs = not np.allclose(first.values, mean.values, atol=0, equal_nan=True)
        if differs and first.variable.is_qualifier == of_table:
            raise InputError(
                f"{place}: {first.variable.name!r} and {name!r} are two means of {role}. Remove "
                f"one, or give --column '{name}=ignore'."
            )
        firm = {
            f.role: f.values
            for f in found
            if not f.is_middle.all() or (of_table and np.ptp(f.values))
        }
        at = next((i for i, each in enumerate(found) if each.role == role), None)
        is_spare = (of_table or role not in ("x", "Q2", "y")) and _is_fixed(role, firm)
        is_used = first is mean and not (is_spare or np.isnan(mean.values).all())
        if is_used and at is None:
            found.append(mean)
            continue
        if is_used and at is not None:
            old = found[at]
            rows = (old.is_middle | np.isnan(old.values)) & ~np.isnan(mean.values)
            if is_used := bool(rows.any() and not (of_table and np.ptp(old.values))):
                values, rest = np.where(rows, mean.values, old.values), old.is_middle & ~rows
                found[at] = _Reading(old.variable, role, values, old.width * rest.any(), rest)
            elif not of_table:
                draft.notes.append(
                    f"{draft.name}: took {role} as {old.variable.name!r} gives it. For its mean, "
                    f"give --column '{old.variable.name}=ignore'."
                )
        draft.columns.append((name, role if is_used else "left out"))


def read(draft: Draft, block: Block, place: str, options: ReadOptions) -> float:
    """Add the block's kinematics to its draft. Returns the polarization of the beam.

    A range among the qualifiers is a bin if nothing else fixes its variable, and otherwise a cut. A
    row that lacks a kinematic variable loses its value.
    """
    roles, polarization = draft.columns, 0.0
    found, means = list[_Reading](), list[_Reading]()
    # HEPData's own SQRT(S) is often wrong for asymmetries, and A1 and A2 need no energy.
    asymmetry = names.asymmetry(block.name)
    unused = () if not asymmetry else ("sqrts",) if asymmetry[0] < 2 else ("sqrts", "Elab")
    for variable in (variable for variable in block.variables if variable.cells):
        mean = _mean_of(variable.name, options)
        if variable.is_qualifier and (mean or names.understand(variable.name).role) in unused:
            continue
        role, key = mean or options.header_of(variable.name).role, names.squeeze(variable.name)
        if _LABELLED_REACTION.fullmatch(key):
            roles.append((variable.name, "beam and target"))
        elif role is None and _POLARIZATION.fullmatch(key):
            polarization = _polarization(variable, place, block.decimal)
            roles.append((variable.name, "polarization"))
        elif role not in names.KINEMATICS and role not in names.AUXILIARY:
            roles.append((variable.name, "left out"))
        elif variable.is_qualifier and _LIMIT.search(variable.cells[0][0]):
            roles.append((variable.name, "cut"))
        else:
            try:
                (means if mean else found).append(_read(variable, str(role), place, block.decimal))
            except InputError as error:
                if variable.is_qualifier and role in ("Elab", "sqrts"):
                    raise InputError(
                        f"{place}: the qualifier {variable.name} is {variable.cells[0][0]!r}, "
                        f"which is not one energy in a known unit. Give --column "
                        f"'{variable.name}=ignore' and, if y is not listed, --set {role}=VALUE."
                    ) from error
                if role in names.KINEMATICS and role != "W2":
                    raise
                roles.append((variable.name, "left out"))
    columns: dict[str, np.ndarray] = {}
    # Of several ranges, the narrowest is likeliest to be the bin.
    found.sort(key=lambda f: f.variable.is_qualifier and f.width)
    _put_means(draft, found, means, place)
    found.sort(key=lambda f: f.variable.is_qualifier and f.width)
    # Beside means, a bin is of no use if they fix its variable.
    exact = {f.role: f.values for f in found if means and not f.is_middle.any()}
    for variable, role, values, width, is_middle in found:
        is_cut = width and variable.is_qualifier and _is_fixed(role, columns)
        is_cut = is_cut or (all(is_middle) and _is_fixed(role, exact))
        if role in columns or is_cut or (width and role in ("Elab", "sqrts")):
            roles.append((variable.name, "cut" if is_cut else "left out"))
            continue
        if width:
            draft.notes.append(f"{draft.name}: took the middle of each {role} bin.")
        columns[role] = values
        roles.append((variable.name, role))
    draft.kinematics |= columns
    for role in columns.keys() & names.KINEMATICS.keys() - {"charge"}:
        draft.value[np.isnan(columns[role])] = np.nan
    return polarization


def _is_fixed(role: str, columns: dict[str, np.ndarray]) -> bool:
    """Whether the variables so far leave nothing for this one to tell."""
    known = kinematics.fixed_by(columns)
    if role in ("x", "Q2", "y"):
        return role in known
    return {"x", "Q2"} <= known and (role in ("W", "W2", "nu") or "y" in known)


def _read(variable: Variable, role: str, place: str, decimal: str) -> _Reading:
    """Read a variable, with the middle of a bin where no value is given."""
    cells, unit = variable.cells, variable.unit
    if variable.is_qualifier and (match := _TRAILING_UNIT.fullmatch(cells[0][0][:200].strip())):
        cells, unit = [(match[1], "", "")] * len(cells), unit or match[2]
    value, low, high = (
        plain_numbers(list(part), f"{place}, {variable.name}", decimal)
        for part in zip(*map(_with_edges, cells), strict=True)
    )
    from_edges = np.isnan(value) & ~np.isnan(low + high)
    ratios = np.nan_to_num(np.abs(high / low)[from_edges], nan=1.0)
    middle = np.where(from_edges, (low + high) / 2, value)
    width = ratios.max(initial=float(from_edges.any()))
    is_middle = np.abs(middle - (low + high) / 2) <= 0.01 * np.abs(high - low)
    values = middle * numbers.kinematic_factor(role, unit, place)
    return _Reading(variable, role, values, width, is_middle)


def _with_edges(cell: Cell) -> Cell:
    """Turn a value such as ``0.1 TO 0.3`` into the edges of a bin."""
    edges = _RANGE.split(cell[0][:200])
    return ("", edges[0], edges[1]) if len(edges) == 2 else cell


def _polarization(variable: Variable, place: str, decimal: str) -> float:
    """The polarization of the beam as a fraction. It must be the same in every row."""
    cells = {cell[0] for cell in variable.cells}
    # An error may follow, as in '0.33 +- 0.01'.
    text = re.split(r"\+-|±", cells.pop())[0]
    value, percent = numbers.parse_or_nan(re.sub(r"(?i)\s*pct", "%", text), decimal)
    if cells or math.isnan(value):
        raise InputError(
            f"{place}: the polarization {variable.name!r} is not one number. Correct it or, for "
            f"an unpolarized beam, give --column '{variable.name}=ignore'."
        )
    return value / 100 if percent or variable.unit.lower() in ("%", "pct") else value
