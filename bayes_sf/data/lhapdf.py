"""LHAPDF sets in the format lhagrid1: where they lie, what a member holds, and parton densities.

A set is a folder with NAME.info and members NAME_0000.dat, ... A member is a YAML head and then
blocks, each closed by a line ``---``: a line of x, a line of Q, a line of particle codes, and a
row of values for each x and Q, with Q running fastest. The head's keys override those of the .info.
"""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from bayes_sf.data import names
from bayes_sf.data.measurements import digest
from bayes_sf.data.text import Node, decode, load_all, read_bytes, read_text
from bayes_sf.messages import InputError
from bayes_sf.physics.partons import FLAVOURS, RULES, InterpolatingGrid, Nodes, PartonSet
from bayes_sf.physics.sizes import nucleus

Lines: TypeAlias = list[tuple[int, str]]
"""Lines of a file, each after its number."""

PROTON = 2212
"""The proton's code in the Monte Carlo numbering of the Particle Data Group."""
AGAIN = "The set is damaged: download it again."
_KEYS = (
    *("Format", "Particle", "MCharm", "QMax", "ForcePositive", "Interpolator"),
    *("NumMembers", "ErrorType", "ErrorConfLevel"),
)
_MEMBER_FILE = re.compile(r"(.+)_(\d{4})\.dat")
_NUCLEONS = {(1, 1): PROTON, (0, 1): 2112}
_ELEMENTS = (
    "n h he li be b c n o f ne na mg al si p s cl ar k ca sc ti v cr mn fe co ni cu zn ga ge as se "
    "br kr rb sr y zr nb mo tc ru rh pd ag cd in sn sb te i xe cs ba la ce pr nd pm sm eu gd tb dy "
    "ho er tm yb lu hf ta w re os ir pt au hg tl pb bi po at rn fr ra ac th pa u"
)
_SYMBOLS = _ELEMENTS.split()
"""The symbol of each Z, starting with the neutron."""


def particle_code(target: str) -> int | None:
    """The code of a target such as ``d``, ``pb`` or ``li7``; None if it names no one nucleus.

    The Particle Data Group gives a nucleus the code 100ZZZAAA0.
    """
    if "(" in target or not (known := nucleus(target)):
        return None
    z, a, symbol = int(known.Z), round(known.A), target.strip("-0123456789")
    if a > 2 and symbol != target:
        if symbol not in _SYMBOLS:
            return None
        z = _SYMBOLS.index(symbol, 1)
    return _NUCLEONS.get((z, a), 10**9 + 10_000 * z + 10 * a)


def particle_name(code: int) -> str:
    """The target that a code means, such as ``d`` or ``pb208``."""
    z, a = divmod((code - 10**9) // 10, 1000)
    name = f"{_SYMBOLS[z]}{a}" if 0 <= z < len(_SYMBOLS) else f"the particle {code}"
    return {PROTON: "p", 2112: "n"}.get(code) or {"h1": "p", "n1": "n", "h2": "d"}.get(name, name)


def describes(code: int, target: str) -> bool:
    """Whether a particle is this target. Isotopes within 2.5 % in mass count as one, so that
    lead is also lead-208. An element whose usual mass is not known here stands for any isotope.
    """
    name = particle_name(code)
    if (own := particle_code(target)) is None:
        return target in (name.rstrip("0123456789"), f"a={code // 10 % 1000}")
    near = own // 10_000 == code // 10_000 and abs(own - code) <= 0.025 * (own % 10_000)
    return name == particle_name(own) or (near and own > 10**9)


class Place(NamedTuple):
    """Where a set lies, and the member that the user named, if any."""

    info: Path
    member: int | None = None

    def file(self, member: int) -> Path:
        """The path of one member's file."""
        return self.info.with_name(f"{self.info.stem}_{member:04d}.dat")


def find(text: str | os.PathLike[str]) -> Place | None:
    """The set that a folder, one of its files or its name means, perhaps followed by /MEMBER."""
    path, member = Path(text), None
    if os.path.isfile(path):
        if named := _MEMBER_FILE.fullmatch(path.name):
            path, member = path.with_name(f"{named[1]}.info"), int(named[2])
        return Place(path, member) if path.suffix == ".info" and path.is_file() else None
    if not os.path.isdir(path) and path.name.isdecimal() and len(path.parts) > 1:
        path, member = path.parent, int(path.name)
    for folder in [path, *(parent / path for parent in _search_path() if len(path.parts) == 1)]:
        infos = sorted(folder.glob("[!.]*.info")) if os.path.isdir(folder) else []
        if len(infos := [each for each in infos if each.stem == folder.name] or infos) == 1:
            return Place(infos[0], member)
    if os.path.isdir(path):
        raise InputError(
            f"{path} holds {len(list(path.glob('[!.]*.info')))} .info files. Give the folder of "
            "one LHAPDF set, with NAME.info and NAME_0000.dat."
        )
    return None


def _search_path() -> list[Path]:
    """The folders in which LHAPDF looks: those of LHAPDF_DATA_PATH, and then its own."""
    listed = os.environ.get("LHAPDF_DATA_PATH", os.environ.get("LHAPATH", ""))
    folders = [Path(each) for each in listed.split(os.pathsep) if each]
    return [*folders, Path(sys.prefix, "share", "LHAPDF")]


class Member(NamedTuple):
    """One member's file, with the keys of its set."""

    file: Path
    sha256: str
    keys: dict[str, Node]
    codes: tuple[int, ...]
    blocks: tuple[Nodes, ...]
    """The grid of each range in Q, with a column of values for each of the codes."""

    @property
    def name(self) -> str:
        """The name of the set, with the member's number unless that is 0."""
        return self.file.stem.removesuffix("_0000")

    def number(self, key: str) -> float | None:
        """The number under a key, or None if the set lacks it."""
        if self.keys.get(key) is None:
            return None
        with suppress(ValueError):
            if np.isfinite(value := float(str(self.keys[key]))):
                return value
        raise InputError(f"{self.file.parent}: {key} is not a number. {AGAIN}")

    @property
    def particle(self) -> int:
        """The code of the particle that the set describes. Some sets name it in words."""
        with suppress(InputError):
            return int(self.number("Particle") or PROTON)
        if code := particle_code(names.target(str(self.keys["Particle"]))):
            return code
        raise InputError(
            f"{self.file.parent}: the Particle {self.keys['Particle']} is not known. In the .info "
            f"file, write {PROTON} for the proton, or 100ZZZAAA0 for a nucleus, as 1000060120 for "
            "carbon-12."
        )

    @property
    def rule(self) -> str:
        """The name of the interpolation that the set asks for."""
        return str(self.keys.get("Interpolator") or RULES[0]).lower()

    @property
    def floor(self) -> float | None:
        """The least value that LHAPDF gives, as the key ForcePositive sets it; None if there is
        none.
        """
        return {"1": 0.0, "true": 0.0, "2": 1e-10}.get(str(self.keys.get("ForcePositive")).lower())

    def nodes(self, codes: Sequence[int]) -> list[Nodes]:
        """The blocks with a column for each of these codes. One that the set lacks is zero."""
        chosen = np.equal.outer(self.codes, codes).astype(float)
        return [block._replace(values=block.values @ chosen) for block in self.blocks]

    def grid(self, codes: Sequence[int]) -> InterpolatingGrid:
        """The interpolation in x and Q² of the functions with these codes."""
        return InterpolatingGrid(self.nodes(codes), self.rule, self.floor)


def read_member(place: Place, number: int) -> Member:
    """Read one member of a set, and refuse it if it is damaged or cut short."""
    file = place.file(number)
    if number and not file.is_file():
        raise InputError(
            f"{place.info.parent} has no member {number} ({file.name}). Name one that it has."
        )
    content = read_bytes(file)
    head, *sections = _sections(decode(content, str(file)), file)
    keys = _keys(read_text(place.info), place.info)
    keys |= _keys("\n".join(line for _, line in head), file)
    if (keys.get("Format") or "lhagrid1") != "lhagrid1":
        raise InputError(f"{file} has the format {keys['Format']}. Give a set in lhagrid1.")
    if not sections:
        raise InputError(f"{file} holds no grid. {AGAIN}")
    each_codes, blocks = zip(*(_block(lines, file) for lines in sections), strict=True)
    if any(abs(np.log(low.q2[-1] / high.q2[0])) > 1e-4 for low, high in pairwise(blocks)):
        raise InputError(f"{file}: a block does not start at the Q where the last ends. {AGAIN}")
    codes = tuple(dict.fromkeys(code for each in each_codes for code in each))
    blocks = tuple(
        block._replace(values=block.values @ np.equal.outer(own, codes))
        for own, block in zip(each_codes, blocks, strict=True)
    )
    member = Member(file, digest(content), keys, codes, blocks)
    if member.rule not in RULES:
        raise InputError(f"{place.info}: Interpolator is none of {', '.join(RULES)}. {AGAIN}")
    # A file that is cut between two blocks looks whole.
    if (q_max := member.number("QMax")) and np.sqrt(blocks[-1].q2[-1]) < q_max / 2:
        raise InputError(f"{file} ends far below the set's QMax = {q_max:g} GeV. {AGAIN}")
    return member


def read_set(path: str | os.PathLike[str]) -> PartonSet:
    """Read the proton's unpolarized parton densities from member 0 of a set, or the one named."""
    if (place := find(path)) is None:
        fault = " is not an LHAPDF set" if os.path.isfile(path) else ": no such folder"
        raise InputError(
            f"--pdf {path}{fault}. Give the folder of an unpacked set, or the name of one in "
            "LHAPDF_DATA_PATH. SET/3 is its member 3."
        )
    member = read_member(place, place.member or 0)
    if min(member.codes) >= 900:
        raise InputError(
            f"{member.name} holds structure functions, not partons. Drop --pdf, and write the set "
            f"in place of the word pdf, as in --assume FL={path}."
        )
    if not describes(member.particle, "p"):
        raise InputError(
            f"{place.info} describes the particle {member.particle}. Give a set for the proton "
            f"({PROTON}): other targets are built from it by isospin."
        )
    if not {1, 2, -1, -2} <= set(member.codes):
        raise InputError(f"{member.file}: a flavour is repeated or missing. {AGAIN}")
    grid = member.grid(list(FLAVOURS.values()))
    _check_proton(member)
    return PartonSet(member.name, member.sha256, grid, member.number("MCharm"))


def _check_proton(member: Member) -> None:
    """Refuse helicity densities and those of a bound nucleon, which often pass as a proton's."""
    x, _, values = member.nodes([2, 1, -2, -1])[0]
    u, d, ubar, dbar = values[:, 0].T
    valence = (x >= 0.05) & (x <= 0.5)
    if min(u[valence].min(initial=0), d[valence].min(initial=0)) < -1e-3:
        raise InputError(
            f"{member.name} has a negative u or d quark at x from 0.05 to 0.5, as polarized "
            "(helicity) densities do. Give an unpolarized set."
        )
    description = str(member.keys.get("SetDesc")).lower()
    if re.search("polari[sz]ed|helicity", description) and not re.search("un-?pol", description):
        raise InputError(
            f"{member.name} calls itself polarized. Give an unpolarized --pdf or, if it is one, "
            "say so in the SetDesc of its .info file."
        )
    ups, downs = (np.gradient(np.log(x)) @ each for each in (u - ubar, d - dbar))
    if downs > 0.1 and ups < 1.4 * downs:
        raise InputError(
            f"{member.name} has {ups / downs:.2f} valence u quarks for each d, where a proton has "
            "2. It may describe a nucleus or a neutron. Give a --pdf for the proton."
        )


def _keys(text: str, file: Path) -> dict[str, Node]:
    with suppress(InputError):
        documents = load_all(text, str(file))
        if documents and isinstance(documents[0], dict):
            return documents[0]
    # Real sets have repeated keys and stray quotes in their descriptions. Those do no harm if
    # each key that is needed can be read alone.
    keys: dict[str, Node] = {}
    for entry in re.split(r"(?m)^[ \t]*(?=\w+ *:)", text):
        if (key := entry.partition(":")[0].strip()) in _KEYS:
            parsed = load_all(entry, f"{file}, at {key}")[0]
            if not isinstance(parsed, dict):
                raise InputError(f"{file}: the line of {key} is not valid YAML. {AGAIN}")
            keys |= parsed
    return keys


def _sections(text: str, file: Path) -> Iterator[Lines]:
    """The head and then the blocks of a member's file, without comments."""
    lines: Lines = []
    closed = False
    for number, line in enumerate(text.splitlines(), 1):
        if (bare := line.strip()) == "---":
            if lines or not closed:
                yield lines
            lines, closed = [], True
        elif bare and not bare.startswith("#"):
            lines.append((number, line))
    if lines or not closed:
        raise InputError(f"{file} does not end in a line ---, so it is cut short. {AGAIN}")


def _block(lines: Lines, file: Path) -> tuple[list[int], Nodes]:
    """The particle codes of one block, and its (x, Q, codes) values on their nodes."""
    place = f"{file}, line {lines[0][0]}"
    if len(lines) < 4:
        raise InputError(f"{place}: the block lacks its grid. {AGAIN}")
    x, q, codes = (_numbers(line, f"{file}, line {number}") for number, line in lines[:3])
    if any(len(a) < 2 or a.min() < 1e-50 or (np.diff(np.log(a)) <= 0).any() for a in (x, q)):
        raise InputError(f"{place}: x and Q must be positive and rising. {AGAIN}")
    if x[-1] > 1 + 1e-6:
        raise InputError(f"{place}: x goes above 1. {AGAIN}")
    if len(set(codes)) < len(codes):
        raise InputError(f"{file}, line {lines[2][0]}: a flavour is repeated or missing. {AGAIN}")
    rows = _rows(lines[3:], len(codes), file)
    if len(rows) != len(x) * len(q):
        raise InputError(
            f"{place}: the block has {len(rows)} rows for {len(x)} × {len(q)} nodes. {AGAIN}"
        )
    return [int(code) for code in codes], Nodes(x, q**2, rows.reshape(len(x), len(q), -1))


def _rows(lines: Lines, width: int, file: Path) -> np.ndarray:
    """Read the (rows, width) values at once. Only a damaged block is read by line, to find the
    place.
    """
    with suppress(ValueError):
        rows = np.loadtxt([line for _, line in lines], ndmin=2)
        if rows.shape[1] == width and (np.abs(rows) < 1e50).all():
            return rows
    each = [_numbers(line, f"{file}, line {number}") for number, line in lines]
    for (number, _), row in zip(lines, each, strict=True):
        if len(row) != width:
            raise InputError(
                f"{file}, line {number} has {len(row)} values for {width} flavours. {AGAIN}"
            )
    return np.array(each)


def _numbers(line: str, place: str) -> np.ndarray:
    try:
        numbers = np.array(line.split(), float)
    except ValueError:
        numbers = np.array([np.nan])
    if not (np.abs(numbers) < 1e50).all():
        raise InputError(f"{place} holds something other than numbers below 1e50. {AGAIN}")
    return numbers
