"""The reader of ``nnpdf:DATASET``: HERA and CHORUS cross sections from the nnpdf-data package.

It reads the package's YAML files directly, and imports none of its code. A data set has a file of
metadata, which names the files of its values, kinematics and errors.
"""

import importlib.util
import re
from pathlib import Path

import numpy as np

from bayes_sf.data import names, numbers
from bayes_sf.data.draft import Draft, ErrorColumn
from bayes_sf.data.input_file import InputFile
from bayes_sf.data.measurements import digest
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.text import Node, decode, entries, field, load_all, read_bytes, read_text
from bayes_sf.messages import InputError, choose, did_you_mean
from bayes_sf.physics.kinematics import NEUTRINO_UNIT

# The metadata do not say how a cross section is normalized, so each family is listed:
# process, target, and the lepton's charge for each beam.
_FAMILIES: dict[str, tuple[str, str, dict[str, float]]] = {
    r"HERA_NC_[0-9]+GEV": ("nc", "p", {"EP": 1.0, "EM": -1.0}),
    r"HERA_CC_[0-9]+GEV": ("cc", "p", {"EP": 1.0, "EM": -1.0}),
    r"CHORUS_CC_NOTFIXED_PB": ("neutrino", "pb", {"NU": -1.0, "NB": 1.0}),
}
_UNSHARED = {"UNCORR": "uncorrelated", "THEORYUNCORR": "uncorrelated", "SKIP": "ignore"}
"""The treatment of each type of error that is no correlated source."""


def read(file: InputFile, options: ReadOptions) -> Draft:
    """Read ``nnpdf:DATASET`` or ``nnpdf:DATASET:VARIANT``."""
    name = file.name
    dataset, _, variant = name.partition(":")[2].partition(":")
    folder, beam, (process, target, charges) = _locate(dataset.upper())
    contents = []

    def load(part: Node) -> Node:
        contents.append(read_bytes(folder / str(part)))
        return load_all(decode(contents[-1], str(part)), f"{name}, {part}")[0]

    entry, notes = _observable(load("metadata.yaml"), f"{beam}-SIGMARED", variant, name)
    value = _numbers(entries(load(entry["data_central"]), "data_central", name), name)
    draft = Draft(name, "NNPDF", np.arange(len(value)) + 1, value, notes=notes)
    draft.process, draft.target = process, target
    draft.unit = NEUTRINO_UNIT if process == "neutrino" else None
    draft.kinematics["charge"] = np.full(len(value), charges[beam])
    bins = entries(load(field(entry["kinematics"], "file", str, name)), "bins", name)
    for key in bins[0] if isinstance(bins[0], dict) else []:
        role = names.understand(key).role
        draft.columns.append((key, role or "left out"))
        if role is not None:
            cells = [field(row, key, dict, name) for row in bins]
            low, middle, high = (
                _numbers([cell.get(at) for cell in cells], name) for at in ("min", "mid", "max")
            )
            draft.kinematics[role] = np.where(np.isnan(middle), (low + high) / 2, middle)
    for part in entries(entry, "data_uncertainties", name):
        content = load(part)
        rows = entries(content, "bins", name)
        for label, definition in field(content, "definitions", dict, name).items():
            size = _numbers([field(row, label, str, name, "") for row in rows], name)
            draft.errors.append(_error(label, definition, size, dataset))
    draft.sha256 = digest(b"".join(contents))
    return draft


def _observable(
    metadata: Node, wanted: str, variant: str, name: str
) -> tuple[dict[str, Node], list[str]]:
    """The files of an observable in one of its variants, and a note if that was not asked for."""
    for entry in entries(metadata, "implemented_observables", name):
        if isinstance(entry, dict) and entry.get("observable_name") == wanted:
            break
    else:
        raise InputError(f"{name}: the data set has no observable {wanted}.")
    notes = []
    variants: dict[str, Node] = field(entry, "variants", dict, name, {})
    if not variant and not entry.get("data_uncertainties"):
        variant = "legacy"
        notes.append(f"{name}: used the variant 'legacy', of {', '.join(variants)}.")
    if variant:
        entry = entry | field(variants, choose(variant, variants, f"variant of {name}"), dict, name)
    return entry, notes


def _numbers(cells: list[Node], name: str) -> np.ndarray:
    return numbers.column([str(cell or "") for cell in cells], lambda i: f"{name}, row {i + 1}")[0]


def _error(label: str, definition: dict[str, str], size: np.ndarray, dataset: str) -> ErrorColumn:
    """One error of a data set. Its sizes are absolute, whether it is marked ADD or MULT.

    A source of the type CORR belongs to its data set. One whose type is a name is shared with other
    sets.
    """
    kind = definition["type"]
    treatment = "multiplicative" if definition["treatment"] == "MULT" else "additive"
    treatment = _UNSHARED.get(kind, treatment)
    source = f"{label} ({dataset})" if kind in ("CORR", "THEORYCORR") else kind
    return ErrorColumn(label, treatment, size, source=source, signed=True)


def _locate(dataset: str) -> tuple[Path, str, tuple[str, str, dict[str, float]]]:
    """The folder of a data set, its beam, and its entry in `_FAMILIES`."""
    spec = importlib.util.find_spec("nnpdf_data")
    if spec is None or not spec.submodule_search_locations:
        raise InputError("nnpdf: inputs need an extra. Run: pip install 'bayes-sf[nnpdf]'")
    root = Path(spec.submodule_search_locations[0]) / "commondata"
    known = {
        f"{folder.name}_{beam}-SIGMARED": (folder, beam, family)
        for folder in sorted(root.iterdir())
        for pattern, family in _FAMILIES.items()
        if re.fullmatch(pattern, folder.name)
        for beam in family[2]
        if f"{beam}-SIGMARED" in read_text(folder / "metadata.yaml")
    }
    if dataset not in known:
        raise InputError(
            f"nnpdf:{dataset} is not a known inclusive cross section."
            f"{did_you_mean(dataset, known)} Choose from: {', '.join(known)}."
        )
    return known[dataset]
