"""The built-in processes, each a measured value as coefficients times named functions.

Generic code reaches them through this file alone. To add one, follow `cc.py` and list it here.
"""

from bayes_sf.messages import InputError
from bayes_sf.options import Options
from bayes_sf.physics.process import Process
from bayes_sf.physics.processes.asymmetry import ASYMMETRY
from bayes_sf.physics.processes.cc import CC
from bayes_sf.physics.processes.fg import FG, FG_Q2
from bayes_sf.physics.processes.nc import NACHTMANN, NC, nachtmann
from bayes_sf.physics.processes.neutrino import NEUTRINO, CorrectionOptions
from bayes_sf.physics.processes.polarized import POLARIZED, POLARIZED_EW
from bayes_sf.physics.processes.rosenbluth import ELASTIC, RATIO

__all__ = ["NACHTMANN", "PROCESSES", "RULES", "CorrectionOptions", "check_options", "nachtmann"]

PROCESSES: dict[str, Process] = {
    process.name: process
    for process in (FG, FG_Q2, NC, CC, NEUTRINO, POLARIZED, POLARIZED_EW, ASYMMETRY, ELASTIC, RATIO)
}
RULES = {rule.name: rule for process in PROCESSES.values() for rule in process.rules}


def check_options(process: Process, options: Options) -> None:
    """Refuse an option that belongs to the steps of another process."""
    for owner in PROCESSES.values():
        if foreign := options.changed().keys() & set(owner.options) - set(process.options):
            raise InputError(
                f"--{min(foreign)} corrects {owner.name} cross sections, but the process is "
                f"{process.name}. Drop it, or give the correction as a column NAME_f."
            )
