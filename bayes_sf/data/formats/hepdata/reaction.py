"""What a HEPData variable measures: its observable or asymmetry, beam, target and final state."""

import math
import re
from typing import NamedTuple

from bayes_sf.data import names
from bayes_sf.data.formats.hepdata.blocks import Block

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
_MEASURED = (names.ASYMMETRIES["apa"], names.ASYMMETRIES["ape"])
REACTION = ("re", "reaction")


class Reaction(NamedTuple):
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
    """The 38 of ``((10**38)/E)*D2(SIG)/DX/DY``."""
    match = _PER_ENERGY.fullmatch(names.formula(name))
    return int(match["power"] or 0) if match else 0


def reaction_of(block: Block) -> Reaction:
    key = names.squeeze(block.name)
    flavour = _flavour(key)
    process = "neutrino" if _PER_ENERGY.fullmatch(names.formula(block.name)) else None
    if _REDUCED.search(key):
        process = "nc" if "nc" in key or flavour else "cc" if "cc" in key else None
    stated = [
        variable.cells[0][0]
        for variable in block.variables
        if names.squeeze(variable.name) in REACTION and variable.cells
    ]
    for text in stated or (block.reactions if len(block.reactions) == 1 else ()):
        if found := _parse(text.strip()):
            known = is_fitted_as_printed(block.name) or names.raw_observable(block.name)
            process = found.process if known and process != "neutrino" else process
            return found._replace(process=process, flavour=found.flavour or flavour)
    return Reaction(process=process, flavour=flavour)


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


def asymmetry_kind(block: Block) -> float | None:
    """As in the column ``asymmetry_kind``; None for any other observable."""
    named = names.asymmetry(block.name)
    return named[0] if named else None


def polarized_target(block: Block) -> str:
    """A name such as A1N comes before the reaction, whose target may be helium-3."""
    named = names.asymmetry(block.name)
    return (named[1] if named else "") or reaction_of(block).target


def asymmetries_among(blocks: list[Block]) -> list[Block]:
    """A1 and A2 are derived from A∥ and A⊥, so they count only where those are absent."""
    found = [block for block in blocks if asymmetry_kind(block) is not None]
    return [block for block in found if asymmetry_kind(block) in _MEASURED] or found


def without_beam_energy(block: Block) -> Block:
    """HEPData's own SQRT(S) is often wrong for these records, and A1 and A2 need no energy."""
    unused = {"sqrts"} if asymmetry_kind(block) in _MEASURED else {"sqrts", "Elab"}
    kept = [
        variable
        for variable in block.variables
        if not (variable.is_qualifier and names.understand(variable.name).role in unused)
    ]
    return block._replace(variables=kept)
