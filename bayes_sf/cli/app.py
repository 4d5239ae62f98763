"""The parser, and the exit status."""

import io
import os
import sys
from collections.abc import Sequence

from cyclopts import App, CycloptsError

from bayes_sf.cli import commands, demo
from bayes_sf.cli.output import say
from bayes_sf.commands.registry import COMMANDS
from bayes_sf.messages import InputError
from bayes_sf.version import __version__


def run(arguments: Sequence[str]) -> int:
    """Returns 0, or 1 if the result did not converge, or 2 for bad input."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    app = App(
        name="bayes-sf",
        help="Structure functions from deep-inelastic cross sections.",
        version=__version__,
        help_format="plaintext",
        result_action="return_value",
    )
    app.command(demo.demo)
    named = [command for command in COMMANDS if [command.name] == list(arguments[:1])]
    for command in named or COMMANDS:
        app.command(commands.build(command), name=command.name)
    try:
        status = app(arguments, exit_on_error=False, print_error=False)
        sys.stdout.flush()
    except (InputError, CycloptsError) as error:
        first, *others = (" ".join(part.split("\n")) for part in str(error).split("\n- "))
        say("Error", first)
        for number, problem in enumerate(others, 1):
            say(f"  {number}", problem)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return status or 0
