"""The reader of ``nnpdf:DATASET``: the inclusive measurements of the nnpdf-data package.

It reads the package's YAML files directly, and imports none of its code. A data set has a file of
metadata, which names the files of its values, kinematics and errors.
"""

import importlib.util
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayes_sf.data import numbers, observables
from bayes_sf.data.draft import Draft, ErrorColumn
from bayes_sf.data.input_file import InputFile
from bayes_sf.data.measurements import digest
from bayes_sf.data.options import ReadOptions
from bayes_sf.data.text import Node, decode, entries, field, load_all, read_bytes, read_text
from bayes_sf.messages import InputError, choose, did_you_mean
from bayes_sf.physics.kinematics import NEUTRINO_UNIT


class _Family(NamedTuple):
    """What some data sets hold. Their metadata do not say it, and their names may mislead."""

    process: str
    target: str = ""
    """Empty where the name gives it."""
    quantity: str = ""
    """Empty for a cross section."""
    massless: float | None = None
    note: str = ""


_FAMILIES = {
    r"HERA_NC_[0-9]+GEV_(?P<beam>EP|EM)-SIGMARED": _Family("nc", "p"),
    r"HERA_CC_[0-9]+GEV_(?P<beam>EP|EM)-SIGMARED": _Family("cc", "p"),
    r"CHORUS_CC_NOTFIXED_PB_(?P<beam>NU|NB)-SIGMARED": _Family(
        "neutrino",
        "pb",
        note="the values have no isoscalar or radiative correction. A source named ISOTARG or "
        "QEDRAD has the size of that whole correction, and stands for it as an uncertainty",
    ),
    r"NMC_NC_NOTFIXED_P_EM-SIGMARED": _Family("nc", "p", massless=1.0),
    r"BCDMS_NC_NOTFIXED_(?P<target>[PD])_EM-F2": _Family(
        "nc", massless=0.0, note="F2 for R = 0 at each beam energy is a cross section, and read so"
    ),
    r"NMC_NC_NOTFIXED_EM-F2": _Family("nc", "d/p", "F2"),
    r"SLAC_NC_NOTFIXED_(?P<target>[PD])_EM-F2": _Family("nc", quantity="F2"),
    r"(BCDMS|NMC)_NC_NOTFIXED_(?P<target>[PD])_EM-F2-HEPDATA": _Family("nc", quantity="F2"),
    r"\w+_(E|MU)(?P<target>[PDN])_G1": _Family("asymmetry", quantity="g1"),
    r"\w+_(E|MU)(?P<target>[PDN])_G1F1RATIO": _Family("asymmetry", quantity="g1/F1"),
}
_REFUSED = {
    r"(ATHENA|EICC?)_.*": "is a projection for a future collider, and no measurement",
    r"NNPDF_.*": "is a constraint of NNPDF's own fits, and no measurement",
    r"NUTEV_.*": "counts events with two muons, which come from charm, and is not inclusive",
    r"HERA_.*(CHARM|BOTTOM).*|EMC_.*F2C": "tags charm or beauty, and is not inclusive",
    r"(H1|ZEUS)_.*JET.*": "measures jets, and is not inclusive",
}
_CHARGES = {"EP": 1.0, "EM": -1.0, "NU": -1.0, "NB": 1.0}
"""Of the lepton; for a neutrino beam, of the outgoing one."""
_OBSERVABLE = re.compile(r"""observable_name:\s*["']?([\w-]+)""")
_UNSHARED = {"UNCORR": "uncorrelated", "THEORYUNCORR": "uncorrelated", "SKIP": "ignore"}
"""The treatment of each type of error that is no correlated source."""


def read(file: InputFile, options: ReadOptions) -> Draft:
    """Read ``nnpdf:DATASET`` or ``nnpdf:DATASET:VARIANT``."""
    name = file.name
    dataset, _, variant = name.partition(":")[2].partition(":")
    folder, family, said = _locate(dataset := dataset.upper())
    contents = []

    def load(part: Node) -> Node:
        contents.append(read_bytes(folder / str(part)))
        return load_all(decode(contents[-1], str(part)), f"{name}, {part}")[0]

    wanted = dataset.removeprefix(f"{folder.name}_")
    entry, notes = _observable(load("metadata.yaml"), wanted, variant, name)
    notes += [f"{name}: {family.note}."] * bool(family.note)
    value = _numbers(entries(load(entry["data_central"]), "data_central", name), name)
    draft = Draft(name, "NNPDF", np.arange(len(value)) + 1, value, notes=notes)
    draft.process, draft.target = family.process, family.target or said["target"].lower()
    draft.unit = NEUTRINO_UNIT if family.process == "neutrino" else None
    observables.name_quantities(draft, family.quantity)
    for constant, stated in (
        ("charge", _CHARGES.get(said.get("beam", ""))),
        ("massless", family.massless),
    ):
        if stated is not None:
            draft.kinematics[constant] = np.full(len(value), stated)
    bins = entries(load(field(entry["kinematics"], "file", str, name)), "bins", name)
    keys = list(bins[0]) if isinstance(bins[0], dict) else []
    # NMC's x only labels a bin. Every √s, and the y of a structure function, is a placeholder.
    roles = {"xraw" if "xraw" in keys else "x": "x", "Q2": "Q2"} | (
        {} if family.quantity else {"y": "y"}
    )
    for key in keys:
        role = None if options.header_of(key).role == "ignore" else roles.get(key)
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
            if label == "norm" and dataset.startswith("BCDMS") and np.allclose(size, 3 * value):
                size = size / 100
                notes.append(
                    f"{name}: took the normalization error as 3 %, not as the listed 300 %."
                )
            draft.errors.append(_error(label, definition, size, dataset))
    draft.leave_out(lambda label: options.header_of(label).role == "ignore")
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
        # Neither holds errors of theory or of nuclear effects. BCDMS's F2 for R = 0 is not F2.
        variant = "rqcd" if "rqcd" in variants else "legacy"
        notes.append(f"{name}: used the variant {variant!r}, of {', '.join(variants)}.")
    if variant:
        entry = entry | field(variants, choose(variant, variants, f"variant of {name}"), dict, name)
    return entry, notes


def _numbers(cells: list[Node], name: str) -> np.ndarray:
    return numbers.column([str(cell or "") for cell in cells], lambda i: f"{name}, row {i + 1}")[0]


def _error(label: str, definition: dict[str, str], size: np.ndarray, dataset: str) -> ErrorColumn:
    """One error of a data set. Its sizes are absolute, whether it is marked ADD or MULT.

    A source of the type CORR belongs to its data set. One whose type is a name is shared with other
    sets. NMC and BCDMS published their sources as fractions of the value. Fitted as additive, as
    the package marks some, those would pull the world's F2 down by a standard deviation.
    """
    kind = definition["type"]
    scales = definition["treatment"] == "MULT" or dataset.startswith(("NMC_", "BCDMS_"))
    treatment = "multiplicative" if scales else "additive"
    treatment = _UNSHARED.get(kind, treatment)
    source = f"{label} ({dataset})" if kind in ("CORR", "THEORYCORR") else kind
    return ErrorColumn(label, treatment, size, source=source, signed=True)


def _locate(dataset: str) -> tuple[Path, _Family, dict[str, str]]:
    """The folder of a data set, its family, and the beam or target in its name."""
    spec = importlib.util.find_spec("nnpdf_data")
    if spec is None or not spec.submodule_search_locations:
        raise InputError("nnpdf: inputs need an extra. Run: pip install 'bayes-sf[nnpdf]'")
    root = Path(spec.submodule_search_locations[0]) / "commondata"
    folders = {path.parent.name: path.parent for path in root.glob("*/metadata.yaml")}

    def sets_in(folder: str) -> list[str]:
        listed = _OBSERVABLE.findall(read_text(folders[folder] / "metadata.yaml"))
        return [f"{folder}_{observable}" for observable in listed]

    for folder in (each for each in folders if dataset.startswith(f"{each}_")):
        if dataset not in sets_in(folder):
            continue
        for pattern, family in _FAMILIES.items():
            if match := re.fullmatch(pattern, dataset):
                return folders[folder], family, match.groupdict()
        reasons = [why for pattern, why in _REFUSED.items() if re.fullmatch(pattern, dataset)]
        reason = (*reasons, "is not known as inclusive scattering of a lepton")[0]
        raise InputError(f"nnpdf:{dataset} {reason}. Choose an inclusive measurement.")
    of_leptons = [name for f in sorted(folders) if re.search("_[NC]C_", f) for name in sets_in(f)]
    known = [name for name in of_leptons if any(re.fullmatch(each, name) for each in _FAMILIES)]
    raise InputError(
        f"nnpdf:{dataset} is not a data set of nnpdf-data.{did_you_mean(dataset, known)} "
        f"Choose from: {', '.join(known)}."
    )


def refuse_twins(inputs: Iterable[str]) -> None:
    """Refuse inputs that give the same events in two forms, since they would count twice."""
    given = {
        name.upper().partition(":")[2]: name for name in inputs if name[:6].lower() == "nnpdf:"
    }
    # The targets of each set. NMC's ratio repeats its events once both targets are there too.
    forms = {key: re.match(r"(BCDMS|NMC)_NC_NOTFIXED_([PD]?)_?EM-", key) for key in given}
    for key, form in forms.items():
        if not form or "-HEPDATA" not in key:
            continue
        others = {m[2]: given[k] for k, m in forms.items() if m and m[1] == form[1] and k != key}
        if twin := others.get(form[2]) or (form[2] == "D" and "P" in others and others.get("")):
            raise InputError(
                f"{given[key]} is derived from the same events as {twin}, which would count "
                "twice. Leave one out or, if cuts keep them apart, give --accept repeats."
            )
