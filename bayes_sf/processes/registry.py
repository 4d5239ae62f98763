"""The built-in processes, by name."""

from bayes_sf.processes.asymmetry.formulas import ASYMMETRY
from bayes_sf.processes.cc import CC
from bayes_sf.processes.fg import FG, FG_Q2
from bayes_sf.processes.nc import NC
from bayes_sf.processes.neutrino.formulas import NEUTRINO
from bayes_sf.processes.polarized import POLARIZED
from bayes_sf.processes.polarized_ew import POLARIZED_EW

PROCESSES = {
    process.name: process
    for process in (FG, FG_Q2, NC, CC, NEUTRINO, POLARIZED, POLARIZED_EW, ASYMMETRY)
}
