"""Write replicas on a grid in x and Q² as an LHAPDF set, in the format lhagrid1.

This serves --lhapdf and `Result.to_lhapdf`. The module `lhapdf` describes the format, and reads it.
"""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bayes_sf.messages import InputError
from bayes_sf.version import __version__

_MARK = "WrittenBy: bayes_sf"
"""The line in the .info file by which a set is known to be ours, and so may be replaced."""


def write_replicas(
    folder: str | os.PathLike[str],
    x: np.ndarray,
    q2: np.ndarray,
    replicas: Mapping[int, np.ndarray],
    particle: int,
    description: str,
) -> None:
    """Write a set of M replicas, with their mean as member 0.

    ``replicas`` holds (M, x, Q²) values for each particle code. The folder's name is the set's. It
    appears whole or not at all, and replaces only a set that was written here.
    """
    target = Path(folder).resolve()
    values = _checked(x, q2, replicas)
    check_folder(target)
    q, codes = np.sqrt(q2), sorted(replicas)
    info = {
        "SetDesc": json.dumps(description, ensure_ascii=True),
        "Format": "lhagrid1",
        "DataVersion": 1,
        "NumMembers": len(values) + 1,
        "Particle": particle,
        "Flavors": codes,
        "ErrorType": "replicas",
        "Interpolator": "logcubic",
        "Extrapolator": "error",
        "ForcePositive": 0,
        **{"XMin": x[0], "XMax": x[-1], "QMin": q[0], "QMax": q[-1]},
        # LHAPDF opens no set without a table of αs. No αs enters these values, hence zeros.
        "OrderQCD": 0,
        "AlphaS_OrderQCD": 0,
        "AlphaS_Type": "ipol",
        "AlphaS_Qs": q.tolist(),
        "AlphaS_Vals": [0.0] * len(q),
    }
    lines = [*(f"{key}: {value}" for key, value in info.items()), f"{_MARK} {__version__}", ""]
    axes = "\n".join(" ".join(map(str, axis)) for axis in (x, q, codes))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=f".{target.name}.", dir=target.parent) as scratch:
            (new := Path(scratch, "new")).mkdir()
            (new / f"{target.name}.info").write_text("\n".join(lines))
            for number, member in enumerate([values.mean(axis=0), *values]):
                head = f"PdfType: {'replica' if number else 'central'}\nFormat: lhagrid1\n---\n"
                file, rows = new / f"{target.name}_{number:04d}.dat", member.reshape(-1, len(codes))
                np.savetxt(file, rows, "%.8e", header=head + axes, footer="---", comments="")
            _swap(new, target, Path(scratch, "old"))
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error.strerror or error}. Choose another place."
        ) from error


def check_folder(folder: str | os.PathLike[str]) -> None:
    """Refuse a place where no set may be written. Call it before a long run."""
    target = Path(folder).resolve()
    if not re.fullmatch(r"\w[\w.+-]*", target.name, re.ASCII):
        raise InputError(
            f"{target.name!r} cannot name an LHAPDF set. Use letters, digits, _ and - in the "
            "folder's name."
        )
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    info, own = target / f"{target.name}.info", re.escape(target.name) + r"(\.info|_\d{4}\.dat)"
    is_ours = info.is_file() and _MARK.encode() in info.read_bytes()
    if not is_ours or not all(re.fullmatch(own, each.name) for each in target.iterdir()):
        raise InputError(f"{target} holds other files than a set of ours. Name a new folder.")


def _checked(x: np.ndarray, q2: np.ndarray, replicas: Mapping[int, np.ndarray]) -> np.ndarray:
    """Stack the replicas as (M, x, Q², codes), and refuse what LHAPDF could not read."""
    rising = all(np.isfinite(a).all() and (np.diff(a, prepend=0) > 0).all() for a in (x, q2))
    if len(x) < 4 or len(q2) < 2 or not rising or x[-1] > 1:
        raise InputError(
            "An LHAPDF grid needs at least 4 rising values of x in (0, 1], and 2 of Q2."
        )
    shapes = {np.shape(each) for each in replicas.values()}
    if len(shapes) != 1 or (shape := shapes.pop())[1:] != (len(x), len(q2)):
        raise InputError(f"Give each function the same shape (replicas, {len(x)}, {len(q2)}).")
    if not 2 <= shape[0] <= 9999:
        raise InputError(f"An LHAPDF set takes 2 to 9999 replicas, not {shape[0]}.")
    values = np.stack([np.asarray(replicas[code], float) for code in sorted(replicas)], axis=-1)
    if not (finite := np.isfinite(values)).all():
        _, i, j, _ = np.argwhere(~finite)[0]
        raise InputError(
            f"A replica is not finite at x = {x[i]:g}, Q2 = {q2[j]:g}. Narrow the grid."
        )
    return values


def _swap(new: Path, target: Path, aside: Path) -> None:
    """Put the new folder in place. The old one steps aside first, as no call replaces it."""
    try:
        if target.exists():
            target.rename(aside)
        new.rename(target)
    finally:
        if aside.exists() and not target.exists():
            shutil.move(aside, target)
