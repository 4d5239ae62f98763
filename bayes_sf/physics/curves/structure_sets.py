"""LHAPDF sets whose flavours are structure functions: read as curves, and written from replicas.

`data.lhapdf` reads the files. This module knows which flavour code holds which function of each
process, and how the error members make independent sources. The codes are

    F2, FL:      900–901 γ
    F2, FL, F3:  902–904 γZ    905–907 Z    908–910 NC    930–932 W⁻    940–942 W⁺

These columns hold F3, not xF3, and FL = (1 + γ²) F2 − 2x F1. The sets of NNSFν have other codes:

    F2, FL, xF3:  1001–1003 ν    2001–2003 ν̄    3001–3003 their mean
"""

import os
import re
from collections.abc import Mapping
from functools import cached_property
from statistics import NormalDist

import numpy as np

from bayes_sf.data import lhapdf
from bayes_sf.data.lhapdf_writer import write_replicas
from bayes_sf.messages import SILENCE, InputError, Remarks, note, warning
from bayes_sf.physics.curves.curve import Curve, Faults, Formula, Range, SharedSource, kinematics
from bayes_sf.physics.kinematics import NUCLEI, Column, Columns, z_over_photon
from bayes_sf.physics.partons import InterpolatingGrid

_PHOTON = {"F2": 900, "FL": 901}
_NEUTRAL = {"F2": 908, "FL": 909, "xF3": 910, "xF3gZ": 904}
_CHARGED = {
    "cc": {"W2": (930, 940), "WL": (931, 941), "xW3": (932, 942)},
    "neutrino": {"F2": (930, 940), "FL": (931, 941), "xF3": (932, 942)},
}
"""The codes for W⁻ and W⁺. `cc` takes half of its beam's, and `neutrino` the mean of the two."""
_NNSF = {"F2": 1, "FL": 2, "xF3": 3}
"""The last digit of NNSFν's codes."""
_PHOTON_UP_TO = 1000.0
"""The Q², in GeV², below which the Z adds less than about 1 % to F2."""
_FEWEST_REPLICAS = 20
"""The fewest replicas that serve if a set lacks some. Their spread is known to 16 %."""


class StructureSet:
    """A set as curves: member 0 with the others as its sources, or one named member alone."""

    def __init__(self, place: lhapdf.Place, process: str, *, with_sources: bool = True) -> None:
        self._place, self._process = place, process
        self._central = central = lhapdf.read_member(place, place.member or 0)
        self.name = central.name
        if not any(900 <= code <= 942 or 1001 <= code <= 3003 for code in central.codes):
            partons = f"If it holds partons, give --pdf {place.info.parent}, and the word pdf"
            raise InputError(
                f"{self.name} has no structure function under the codes 900 to 942 or 1001 to "
                f"3003. {partons if min(central.codes) < 900 else 'Give a table'} as the curve."
            )
        self._target = lhapdf.particle_name(central.particle)
        self._members: list[int] = []
        self._weights, self._remarks = np.zeros((0, 0)), SILENCE
        if with_sources and place.member is None:
            self._members, self._weights, self._remarks = _error_members(place, central)

    def curve(self, name: str, *, any_target: bool = False) -> Curve | None:
        """Make the curve of one function, or return None if the set lacks it.

        With ``any_target``, another target than the set's is accepted, with a note.
        """
        if not (codes := self._codes(name)):
            return None
        grid = self._central.grid(codes)
        lenient = any_target or self._process == "neutrino"

        times_x = name.startswith("x") and codes[0] < 1000
        weighted = name == "xF3gZ" and _holds_propagator(self._central)

        def of_columns(columns: Formula) -> Formula:
            def formula(at: Columns) -> Column:
                if not lenient and (text := self._wrong_target(at)):
                    raise InputError(text)
                x, q2 = kinematics(self.name, at)
                total = (columns(at) * self._factors(name, at)).sum(axis=-1)
                return total * (x if times_x else 1.0) / (z_over_photon(q2) / 2 if weighted else 1)

            return formula

        def source(number: int) -> Formula:
            shift = of_columns(lambda at: self._shift(number, codes, at))
            return SharedSource((self._central.sha256, number), shift)

        def remarks(at: Columns) -> Remarks:
            said = self._remarks + note(f"{self.name} has the SHA-256 {self._central.sha256[:12]}.")
            if weighted:
                said += note(f"{self.name} has the Z's propagator in its code 904. It is removed.")
            if not lenient and self._target == "p" and _unlike_a_proton(self._central):
                said += warning(
                    f"{self.name} is marked as the proton's, but at high x its F2 for W⁻ is not "
                    "well above that for W⁺. If it is for a deuteron or a neutron, write "
                    f"'Particle: d' or 'Particle: n' in {self._place.info}."
                )
            if "target" not in at:
                said += note(f"The input names no target. {self.name} is for {self._target}.")
            if text := self._wrong_target(at):
                said += note(text)
            return said

        def faults(at: Columns) -> Faults:
            if (floor := self._central.floor) is None or not name.startswith("x"):
                return {}
            used = self._factors(name, at) != 0
            cut = ((np.asarray(grid.at(*kinematics(self.name, at))) <= floor) & used).any(-1)
            text = (
                f"{self.name} sets negative values to zero, and so has lost {name} at "
                f"{cut.sum()} of {cut.size} points. Cut them with --select."
            )
            return {text: cut} if cut.any() else {}

        sources = tuple(map(source, range(len(self._weights))))
        values = of_columns(lambda at: grid.at(at["x"], at["Q2"]))
        curve = Curve(self.name, values, sources, fitted=False, remarks=remarks)
        return curve.failing(faults).refusing_outside(Range(grid.x_range, grid.q2_range))

    def _codes(self, name: str) -> tuple[int, ...]:
        """Return the flavour codes whose columns make up a function, or none."""
        choices: list[tuple[int, ...]]
        if self._process in _CHARGED:
            choices = [_CHARGED[self._process].get(name, ())]
            if self._process == "neutrino" and (digit := _NNSF.get(name)):
                choices += [(3000 + digit,), (1000 + digit, 2000 + digit)]
        elif name == "xF3gZ" and _holds_propagator(self._central) is None:
            return ()
        else:
            choices = [(each[name],) for each in (_NEUTRAL, _PHOTON) if name in each]
        present = set(self._central.codes)
        if self._process == "cc":
            # A set may hold one charge alone.
            return choices[0] if present & set(choices[0]) else ()
        return next((codes for codes in choices if present >= set(codes)), ())

    def _factors(self, name: str, at: Columns) -> np.ndarray:
        """What multiplies each of the codes' columns."""
        if self._process != "cc":
            return np.array(1 / len(self._codes(name)))
        if "charge" not in at:
            raise InputError(f"{name} depends on the beam's charge. Give --set charge=1 or -1.")
        used = np.sign(np.asarray(at["charge"]))[:, None] == [-1, 1]
        for code, needed in zip(_CHARGED["cc"][name], used.any(axis=0), strict=True):
            if needed and code not in self._central.codes:
                raise InputError(
                    f"{self.name} lacks the code {code}, for one of the beam charges. Keep the "
                    "other with --select."
                )
        return used / 2

    def _wrong_target(self, at: Columns) -> str | None:
        targets = map(str, np.unique(np.asarray(at.get("target", []), str)))
        others = [t for t in targets if not lhapdf.describes(self._central.particle, t.lower())]
        if not others:
            return None
        code = lhapdf.particle_code(others[0])
        relabel = (
            f" Some sets carry the proton's code whatever their target. If this one is for "
            f"{others[0]}, write 'Particle: {code}' in {self._place.info}."
        )
        return (
            f"{self.name} is for the target {self._target}, but is used for {others[0]}. Give a "
            "set for that target, or cut its points with --select."
            + (relabel if code and self._target == "p" else "")
        )

    @cached_property
    def _shifts(self) -> list[tuple[lhapdf.Member, list[np.ndarray]]]:
        """The sources, which are read at first use.

        Each member may have its own nodes. For each group with the same nodes, this gives the first
        member, and the group's share of the sources in each block, (S, x, Q², codes).
        """
        central = self._central
        members = [central if not n else lhapdf.read_member(self._place, n) for n in self._members]
        groups: dict[object, list[int]] = {}
        for i, member in enumerate(members):
            if lacking := set(central.codes) - set(member.codes):
                raise InputError(f"{member.file} lacks the code {min(lacking)}. {lhapdf.AGAIN}")
            nodes = ((b.x.tobytes(), b.q2.tobytes()) for b in member.blocks)
            groups.setdefault((member.rule, *nodes), []).append(i)
        shares = []
        for group in groups.values():
            blocks = zip(*(members[i].nodes(central.codes) for i in group), strict=True)
            weights = self._weights[:, group]
            shifts = [np.tensordot(weights, [b.values for b in each], 1) for each in blocks]
            shares.append((members[group[0]], shifts))
        return shares

    def _shift(self, number: int, codes: tuple[int, ...], at: Columns) -> Column:
        """Interpolate (n, codes) one source, with each member on its own nodes."""
        parts = []
        for member, shifts in self._shifts:
            pairs = zip(member.blocks, shifts, strict=True)
            blocks = tuple(block._replace(values=each[number]) for block, each in pairs)
            nodes = self._central._replace(blocks=blocks).nodes(codes)
            # A grid's polynomials take 16 times the memory of its nodes, so they are not kept.
            grid = InterpolatingGrid(nodes, member.rule)
            if member is not self._central:
                Range(grid.x_range, grid.q2_range).require(member.name, at)
            parts.append(grid.at(at["x"], at["Q2"]))
        return sum(parts[1:], parts[0])


def _holds_propagator(member: lhapdf.Member) -> bool | None:
    """Whether 904 holds the factor κ/2 of the Z's propagator and coupling; None if that is open.

    Pure Z exchange adds a few percent to F3. So 910 is about 904 if that holds the factor, as in
    sets made with APFEL, and otherwise about κ/2 times 904. Without 910, the factor shows as
    growth with Q², on which the bare function hardly depends.
    """
    blocks = member.nodes([904, 910])
    factor = z_over_photon(np.concatenate([block.q2 for block in blocks])) / 2
    part, whole = np.concatenate([np.tensordot(b.x, np.abs(b.values), 1) for b in blocks]).T
    if whole.any():
        weighted, bare = (
            np.abs(whole - each).sum() / whole.sum() for each in (part, part * factor)
        )
        return bool(weighted < bare) if min(weighted, bare) < 0.2 else None
    if not part.all() or factor[-1] < 10 * factor[0]:
        return None
    return bool(np.ptp(np.log(part / factor)) < np.ptp(np.log(part)))


def _unlike_a_proton(member: lhapdf.Member) -> bool:
    """Whether F2 for W⁻ and W⁺ show too few u quarks. At high x a proton has over 2 for each d."""
    x, _, values = member.nodes([930, 940])[0]
    up, down = values[(x > 0.2) & (x < 0.7)].sum(axis=(0, 1))
    return bool(0 < up < 1.3 * down)


def _error_members(
    place: lhapdf.Place, central: lhapdf.Member
) -> tuple[list[int], np.ndarray, Remarks]:
    """The M members that are there, and (S, M) the weights that make 1σ sources of them.

    hessian: (f[2k−1] − f[2k]) / 2z.  symmhessian: (f[k] − f[0]) / z.  replicas: (f[k] − mean) /
    √(N − 1). z is the set's confidence level in σ. Each suffix such as ``+as`` adds a last pair.
    """
    stated = central.number("NumMembers")
    numbers = (file.stem[-4:] for file in place.info.parent.glob(f"*_{'[0-9]' * 4}.dat"))
    present = sorted({int(n) for n in numbers if place.file(int(n)).is_file()})
    count = present[-1] + 1 if stated is None else int(min(stated, 10_000))
    members = [n for n in present if n < count]
    own = (
        f"name {place.info.parent}/0, which has no error. State one with +-5% after it in "
        "--assume, or with --reference-error"
    )
    if count <= 1:
        return [], np.zeros((0, 0)), note(f"{central.name} has no error members, so no error.")
    error_type = str(central.keys.get("ErrorType") or "not stated").lower()
    kind, *parameters = error_type.split("+")
    end = count - 2 * len(parameters)
    known = re.fullmatch(r"(replicas|hessian|symmhessian)(\+\w+)*", error_type)
    if not known or end < 1 or (kind == "hessian" and end % 2 == 0):
        raise InputError(
            f"The ErrorType of {central.name} ({error_type}) does not say what its {count} "
            f"members are. Correct its .info file, or {own}."
        )

    level = central.number("ErrorConfLevel")
    z = 1.0
    if kind != "replicas" and level is not None and level > 0:
        if not 1 < level < 100:
            raise InputError(f"{place.info}: ErrorConfLevel must be a percentage. Correct it.")
        z = NormalDist().inv_cdf(0.5 + level / 200)
    unit = dict(zip(members, np.eye(len(members)), strict=True))
    core = [unit[n] for n in members if 0 < n < end]
    rows = []
    if kind == "symmhessian":
        rows = [(each - unit[0]) / z for each in core]
    elif kind == "replicas" and len(core) > 1:
        rows = list((core - np.mean(core, axis=0)) / np.sqrt(len(core) - 1))
    pairs = range(1 if kind == "hessian" else end, count, 2)
    rows += [(unit[n] - unit[n + 1]) / (2 * z) for n in pairs if n in unit and n + 1 in unit]
    remarks = SILENCE
    if len(members) < count:
        lacking = f"{central.name} has only {len(members)} of its {count} members"
        if kind != "replicas" or len(rows) < _FEWEST_REPLICAS + len(parameters):
            raise InputError(
                f"{lacking}, which do not give its error. Download the whole set, or {own}."
            )
        remarks = note(f"{lacking}. Its error is the spread of those.")
    return members, np.reshape(rows, (len(rows), len(members))), remarks


def write_set(
    folder: str | os.PathLike[str],
    x: np.ndarray,
    q2: np.ndarray,
    replicas: Mapping[str, np.ndarray],
    *,
    process: str,
    target: str | None,
    charge: float | None = None,
    description: str = "",
) -> None:
    """Write (M, x, Q²) replicas of the functions of `nc`, or of `cc` with one beam charge."""
    x, q2 = np.asarray(x, float), np.asarray(q2, float)
    if not (particle := lhapdf.particle_code(target or "")):
        raise InputError(
            f"An LHAPDF set names its target. Give --set target=NAME, one of {', '.join(NUCLEI)}."
        )
    if process == "nc":
        tables = [_NEUTRAL, _PHOTON] if np.max(q2, initial=0) <= _PHOTON_UP_TO else [_NEUTRAL]
    elif process == "cc" and charge:
        tables = [{name: codes[int(charge > 0)] for name, codes in _CHARGED["cc"].items()}]
    else:
        raise InputError(
            f"LHAPDF has codes for the functions of nc, and of cc with one beam charge, but not "
            f"for these of {process}. Write a table with predict."
        )
    if odd := [name for name in replicas if name not in tables[0]]:
        raise InputError(f"LHAPDF has no code for {odd[0]}, only for {', '.join(tables[0])}.")
    factor = 2.0 if process == "cc" else 1.0
    columns = {
        table[name]: factor * np.asarray(values) / (x[:, None] if name.startswith("x") else 1.0)
        for table in tables
        for name, values in replicas.items()
        if name in table
    }
    named = ", ".join(f"{t[name]} {name}" for t in tables for name in replicas if name in t)
    legend = f"Codes: {named}." + (" Each is twice the W." if process == "cc" else "")
    legend += " F3 is stored without its factor x." * any(n.startswith("x") for n in replicas)
    write_replicas(folder, x, q2, columns, particle, f"{description} {legend}".strip())
