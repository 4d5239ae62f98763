"""Spin asymmetries among the variables of a HEPData record."""

from collections import Counter

from bayes_sf.data import names
from bayes_sf.data.formats.hepdata import reaction
from bayes_sf.data.formats.hepdata.blocks import Block

_MEASURED = (names.ASYMMETRIES["apa"], names.ASYMMETRIES["ape"])


def kind_of(block: Block) -> float | None:
    """As in the column ``asymmetry_kind``; None for any other observable."""
    named = names.asymmetry(block.name)
    return named[0] if named else None


def target_of(block: Block) -> str:
    """A name such as A1N comes before the reaction, whose target may be helium-3."""
    named = names.asymmetry(block.name)
    return (named[1] if named else "") or reaction.reaction_of(block).target


def among(blocks: list[Block]) -> list[Block]:
    """A1 and A2 are derived from A∥ and A⊥, so they count only where those are absent."""
    found = [block for block in blocks if kind_of(block) is not None]
    return [block for block in found if kind_of(block) in _MEASURED] or found


def without_beam_energy(block: Block) -> Block:
    """HEPData's own SQRT(S) is often wrong for these records, and A1 and A2 need no energy."""
    unused = {"sqrts"} if kind_of(block) in _MEASURED else {"sqrts", "Elab"}
    kept = [
        variable
        for variable in block.variables
        if not (variable.is_qualifier and names.understand(variable.name).role in unused)
    ]
    return block._replace(variables=kept)


def repeated(blocks: list[Block], name: str) -> list[str]:
    """A warning where several tables hold one asymmetry of one target."""
    tables = {(kind_of(block), target_of(block), block.table) for block in blocks}
    counts = Counter((kind, target) for kind, target, _ in tables if kind is not None)
    if max(counts.values(), default=0) < 2:
        return []
    return [
        f"{name}: several tables hold the same asymmetry and target. Records often bin the same "
        "events in several ways, which would count them twice. Choose with --tables."
    ]
