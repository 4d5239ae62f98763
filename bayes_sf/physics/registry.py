"""The built-in processes, by name."""

from bayes_sf.physics.cc import CC
from bayes_sf.physics.fg import FG, FG_Q2
from bayes_sf.physics.nc import NC
from bayes_sf.physics.neutrino import NEUTRINO
from bayes_sf.physics.polarized import POLARIZED
from bayes_sf.physics.polarized_ew import POLARIZED_EW

PROCESSES = {
    process.name: process for process in (FG, FG_Q2, NC, CC, NEUTRINO, POLARIZED, POLARIZED_EW)
}
