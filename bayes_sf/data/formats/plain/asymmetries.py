"""Tables in which an asymmetry is the name of a column, as in ``x Q2 Apar Apar(stat)``."""

import numpy as np

from bayes_sf.data import names
from bayes_sf.data.formats.plain import columns
from bayes_sf.data.formats.plain.columns import UNSUFFIXED_ERRORS, Layout
from bayes_sf.data.formats.plain.labels import Labels
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.parsing.grid import Column, Grid

_KINDS = ("Apa", "Ape", "A1", "A2")


def label(grid: Grid, layout: Layout, said: Labels, options: ReadOptions) -> None:
    """A value's column named ``Apar`` or ``A1n`` says what the other columns leave open."""
    if layout.value is None or not (named := names.asymmetry(grid.headers[layout.value])):
        return
    roles = {header.role for header in layout.used.values()} | {c.role for c in options.set}
    if said.asymmetry_kind is None and not roles & {"asymmetry_kind", "transverse"}:
        said.asymmetry_kind = np.full(len(grid.lines), named[0])
    if said.target is None:
        said.target = named[1] or None


def stacked(grid: Grid, options: ReadOptions) -> Grid:
    """A row for each asymmetry, where several stand side by side, each with errors of its own.

    A1 and A2 are derived from A∥ and A⊥, so they count only where those are absent. Any other
    table is returned as it is.
    """
    found = {i: each for i, text in enumerate(grid.headers) if (each := names.asymmetry(text))}
    if len(found) < 2:
        return grid
    layout = columns.arrange(grid.name, grid.headers, options)
    found = {i: named for i, named in found.items() if layout.headers[i].role == "asymmetry"}
    is_chosen = any(columns.rule_for(grid.headers[i], options.column) for i in found)
    roles = {header.role for header in layout.headers} | {c.role for c in options.set}
    described = {"obs", "asymmetry_kind", "transverse", "uncorrelated"}
    if len(found) < 2 or is_chosen or layout.value not in found or roles & described:
        return grid
    errors = {i: _errors_of(grid, i, options) for i in found}
    taken = sorted([i for i in found if found[i][0] < 2] or found, key=lambda i: found[i])
    first, targets = errors[taken[0]], [found[i][1] for i in taken]
    own = [j for each in errors.values() for j in each.values()]
    alike = all(errors[i].keys() == first.keys() for i in taken) and all(targets) == any(targets)
    if not first or not alike or len(set(own)) < len(own) or ("target" in roles and any(targets)):
        return grid

    count = len(grid.lines)
    common = [i for i in range(len(grid.headers)) if i not in found and i not in own]
    added: dict[str, Column] = {
        "obs": [_KINDS[int(found[i][0])] for i in taken for _ in range(count)],
        **({"target": [each for each in targets for _ in range(count)]} if any(targets) else {}),
        "asymmetry": _joined(grid, taken),
        **{name: _joined(grid, [errors[i][name] for i in taken]) for name in first},
    }
    read, left = ([grid.headers[i] for i in found if (i in taken) == use] for use in (True, False))
    rest = f", and left out {' and '.join(left)}" if left else ""
    note = f"{grid.name}: read {' and '.join(read)} as the column 'asymmetry'{rest}."
    return Grid(
        grid.name,
        [*(grid.headers[i] for i in common), *added],
        [*(_joined(grid, [i] * len(taken)) for i in common), *added.values()],
        np.tile(grid.lines, len(taken)),
        [*grid.notes, note],
    )


def _errors_of(grid: Grid, index: int, options: ReadOptions) -> dict[str, int]:
    """The columns that would be this one's errors, under plain names such as ``%stat``."""
    alone = options.replace(column=[*options.column, f"{grid.headers[index]}=asymmetry"])
    headers = columns.arrange(grid.name, grid.headers, alone).headers
    own = {i: header for i, header in enumerate(headers) if header.role in UNSUFFIXED_ERRORS}
    return {"%" * header.percent + str(header.role): i for i, header in own.items()}


def _joined(grid: Grid, indices: list[int]) -> Column:
    parts = [grid.columns[i] for i in indices]
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    return [str(cell) for part in parts for cell in part]
