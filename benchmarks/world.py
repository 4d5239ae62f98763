"""The world's proton data, in copies that the release can read too."""

from pathlib import Path

from benchmarks.tools import SHARED, hera_inputs

OPTIONS = {"select": ["1<=Q2<=800", "W2>=4"], "extract": "F2,FL"}
FORMS = [f"{name}={SHARED / 'reference/world_form.py'}" for name in ("F2", "R")]
NMC = SHARED / "data/world/nmc_proton.csv"


def inputs(folder: Path) -> list[str]:
    """The nine files. The release has no options for single files, so two of them are edited."""
    data = SHARED / "data"
    # NMC's dE and dE' repeat its sources, and its dRC is unrelated to SLAC's.
    header, *rows = NMC.read_text().splitlines()
    names = header.replace("%dRC_c", "%dRC_nmc_c").split(",")
    kept = [i for i, name in enumerate(names) if name not in ("%dE", "%dE'")]
    table = [names, *(row.split(",") for row in rows)]
    (folder / "nmc.csv").write_text("".join(",".join(row[i] for i in kept) + "\n" for row in table))
    # Two of BCDMS's lines are copies of a third.
    lines = enumerate((data / "bcdms/proton.csv").read_text().splitlines(keepends=True), 1)
    (folder / "bcdms.csv").write_text("".join(line for i, line in lines if i not in (198, 278)))
    others = ("slac/whitlow_proton.csv", "slac/e140x_proton.csv", "world/hermes_proton.csv")
    paths = [*(data / name for name in others), folder / "bcdms.csv", folder / "nmc.csv"]
    return [*hera_inputs(), *map(str, paths)]
