"""A function for each command, which Python, cards and the command line all reach.

Importing a command's module lists it in `command.COMMANDS`.
"""

from . import calibrate, compare, design, fit, impact, inspect, integrate, predict, sample  # noqa: F401
