"""A function for each command, which Python, cards and the command line all reach.

Importing a command's module lists it in `command.COMMANDS`.
"""

from bayes_sf.commands import calibrate, compare, design, fit, inspect, integrate, predict, sample

__all__ = ["calibrate", "compare", "design", "fit", "inspect", "integrate", "predict", "sample"]
