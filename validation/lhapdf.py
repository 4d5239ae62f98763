"""Our reading and writing of LHAPDF sets, beside LHAPDF's own.

    python -m validation.lhapdf [--python PYTHON] SET...

PYTHON is an interpreter that can import lhapdf, by default this one. Besides the given folders it
compares sets that are written here, under each rule of interpolation and each type of error.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bayes_sf.data import lhapdf
from bayes_sf.physics.curves.structure_sets import StructureSet, write_set
from bayes_sf.physics.partons import RULES

_ASK = """
import json, sys, lhapdf
parent, name, members, codes, points = json.load(sys.stdin)
lhapdf.setVerbosity(0)
lhapdf.pathsPrepend(parent)
pdfs = [lhapdf.mkPDF(name, member) for member in members]
values = [[[pdf.xfxQ2(code, *point) for code in codes] for point in points] for pdf in pdfs]
whole = lhapdf.getPDFSet(name)
found = [
    whole.uncertainty([member[i][0] for member in values])
    for i in range(len(points) if whole.size == len(members) > 1 else 0)
]
# Its errsymm is the mean of the upward and the downward error, which no sources can give.
errors = [(each.errsymm_pdf**2 + each.err_par**2) ** 0.5 for each in found]
json.dump([values, errors], sys.stdout)
"""


def compare(folder: Path, python: str) -> str:
    """The largest differences, each over the largest size of its function at that x."""
    place = lhapdf.Place(folder / f"{folder.name}.info")
    numbers = [int(file.stem[-4:]) for file in sorted(folder.glob("*_????.dat"))]
    members = [lhapdf.read_member(place, number) for number in numbers]
    codes, blocks = members[0].codes, members[0].blocks
    x, q2 = blocks[0].x, np.unique(np.concatenate([block.q2 for block in blocks]))
    line = f"{folder.name:24}"
    for where, axes in (("nodes", (x, q2)), ("between", (_between(x), _between(q2)))):
        at = [each.ravel() for each in np.meshgrid(*axes, indexing="ij")]
        question = [str(folder.parent), folder.name, numbers, codes, np.transpose(at).tolist()]
        answer = subprocess.run(
            [python, "-c", _ASK],
            input=json.dumps(question),
            text=True,
            stdout=subprocess.PIPE,
            check=True,
        )
        theirs, errors = map(np.array, json.loads(answer.stdout))
        ours = np.array([member.grid(codes).at(*at) for member in members])
        shape = (len(members), *map(len, axes), -1)
        size = np.abs(theirs).reshape(shape).max(axis=2, keepdims=True).clip(1e-6)
        line += f"  {where} {np.max(np.abs(ours - theirs).reshape(shape) / size):.1e}"
    if errors.size and codes[0] == 900 and (f2 := StructureSet(place, "nc").curve("F2")):
        error = np.linalg.norm(f2.shifts({"x": at[0], "Q2": at[1]}), axis=1)
        line += f"  error {np.max(np.abs(error / errors - 1)):.1e}"
    return line


def _between(nodes: np.ndarray) -> np.ndarray:
    return nodes[:-1] ** 0.63 * nodes[1:] ** 0.37


def _written(parent: Path) -> Iterator[Path]:
    """Synthetic sets, with one line of the .info changed in each but the first."""
    x, q2 = np.geomspace(1e-3, 0.9, 30), np.geomspace(1, 800, 9)
    a, b, c = np.random.default_rng(0).normal([-0.2, 3, 0.1], 0.02, (20, 3)).T[..., None, None]
    f2 = x[:, None] ** a * (1 - x[:, None]) ** b * q2**c
    # As a pair for αs does, the last two lie on both sides of the centre. LHAPDF relies on that.
    f2[-2:] = np.multiply.outer([1.05, 0.95], f2[:-2].mean(axis=0))
    changes = {"written": ("", "")}
    changes |= {rule: ("logcubic", rule) for rule in RULES[1:]}
    for kind in ("hessian", "symmhessian", "hessian+as", "replicas+as"):
        changes[kind] = ("replicas", f"{kind}\nErrorConfLevel: 90")
    for name, change in changes.items():
        write_set(parent / name, x, q2, {"F2": f2, "FL": f2 / 5}, process="nc", target="p")
        info = parent / name / f"{name}.info"
        info.write_text(info.read_text().replace(*change))
        yield parent / name


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", type=Path)
    parser.add_argument("--python", default=sys.executable)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for folder in [*arguments.sets, *_written(Path(scratch))]:
            print(compare(folder.resolve(), arguments.python))


if __name__ == "__main__":
    main()
