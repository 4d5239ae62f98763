"""The command ``bayes-sf``: its parser and its exit status.

Cyclopts builds a parser from a function's signature. So each entry of `command.COMMANDS` becomes a
function with a keyword for each of its options, and for those of `Output` and `Devices`.
"""

import inspect
import io
import os
import sys
from collections.abc import Callable, Collection, Sequence
from contextlib import nullcontext
from typing import Annotated

from cyclopts import App, CycloptsError, Parameter

from bayes_sf import devices, second_process
from bayes_sf.commands.command import COMMANDS, Command, resolve
from bayes_sf.commands.demo import demo
from bayes_sf.commands.output import Output, checked, deliver, say
from bayes_sf.data import public
from bayes_sf.messages import InputError
from bayes_sf.options import Option, Options, integer, switch, text
from bayes_sf.report import files
from bayes_sf.version import __version__

_OF_STUDIES = ("distributed", "coordinator", "processes", "process_id")
"""The flags of `Devices` that only a command with pseudo-experiments has."""
_TYPES = {"number": float, "integer": int, "switch": bool, "texts": list[str], "items": list[str]}
"""The type of a flag for each form of option. Any other takes one text."""


class Devices(Options):
    """Devices"""

    device = text("cpu or gpu; by default a GPU if JAX has one.", None)
    distributed = switch("Share the work with the other processes of a SLURM job.")
    coordinator = text("HOST:PORT of process 0, to share the work without SLURM.", None)
    processes = integer("How many processes join the coordinator.", None)
    process_id = integer("This process's number, from 0.", None)


def main(arguments: Sequence[str], helped: bool = False) -> int:
    """Run a command line. Return 0, or 1 if the result did not converge, or 2 for bad input.

    If ``helped``, a second process shares the work of ``--out``.
    """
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
    app.command(demo)
    app.command(data)
    # Building a command's flags takes time, so only the one that is named gets them.
    for name in COMMANDS.keys() & arguments[:1] or COMMANDS:
        app.command(_as_function(name, COMMANDS[name], helped), name=name)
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


def data(*names: str) -> None:
    """List the public files with their papers, or download some ahead of their use.

    Args:
        names: Files or folders to download, such as nutev. Their paths are printed.
    """
    for name in names:
        # A mistyped name is refused before anything is downloaded.
        public.files_of(name)
    for name in names:
        print(public.fetch(name))
        say("Note", *{f"Cite {file.paper}.": None for file in public.files_of(name)})
    if not names:
        papers = public.papers()
        for name, paper in papers.items():
            print(f"{public.PREFIX}{name:{max(map(len, papers))}}  {paper}")
        say("Note", f"Downloads are kept in {public.folder()}. BAYES_SF_DATA names another folder.")


def _as_function(kind: str, command: Command, helped: bool) -> Callable[..., int]:
    """Wrap the command in a function whose signature the parser reads."""

    def run(*arguments: str, **given: object) -> int:
        def take(group: type[Options]) -> dict[str, object]:
            values = {name: given.pop(name, None) for name in group.declared()}
            return {name: value for name, value in values.items() if value is not None}

        wanted = take(Output)
        chosen = Devices(**take(Devices))
        devices.keep_compilations()
        shared = {name: getattr(chosen, name) for name in _OF_STUDIES}
        devices.configure(chosen.device, shard=command.is_study, **shared)
        inputs, options, card = resolve(command.options, arguments, given)
        keys = {
            name: each for name, each in Output.declared().items() if name not in command.without
        }
        from_card = {} if card is None else card.located(keys)
        paths = files.named_by(map(public.local, inputs), options.changed())
        settings = checked(Output(**(from_card | wanted)), kind, paths)
        helper = second_process.running("bayes_sf.report.figures.gallery")
        with helper if helped and settings.out else nullcontext():
            return deliver(command.run(inputs, options), settings, paths)

    annotation = Annotated[str, Parameter(help=command.inputs)]
    parameters = [
        inspect.Parameter("inputs", inspect.Parameter.VAR_POSITIONAL, annotation=annotation),
        *flags(command.options, command.without),
        *flags(Output, command.without),
        *flags(Devices, () if command.is_study else _OF_STUDIES),
    ]
    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__doc__ = str(command.run.__doc__).splitlines()[0]
    return run


def flags(kind: type[Options], without: Collection[str] = ()) -> list[inspect.Parameter]:
    """Make a keyword for each option, under the heading that opens its class's docstring."""
    return [
        _flag(option, (owner.__doc__ or "Options").splitlines()[0])
        for owner in kind.__mro__
        for option in vars(owner).values()
        if isinstance(option, Option) and option.name not in without
    ]


def _flag(option: Option[object], heading: str) -> inspect.Parameter:
    """Make one option's keyword. Its default is None, so only a given flag overrides a card."""
    name = "--" + option.name.replace("_", "-")
    settings = Parameter(
        name, help=option.described, group=heading, negative="", show_default=False
    )
    annotation = Annotated[_TYPES.get(option.form, str) | None, settings]  # type: ignore[valid-type]
    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(option.name, keyword, default=None, annotation=annotation)
