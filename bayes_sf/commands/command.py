"""How one function serves Python, cards and the command line.

A command is a function ``run(inputs, options)`` that returns a `Result`. The decorator `command`
lists it in `COMMANDS`, from which the command line is built, and turns it into the function that
Python's users call with keywords. Both then go through `resolve`, which reads a card and parses the
options, so that a flag, a card's key and a keyword cannot differ.
"""

import functools
import inspect
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeAlias, TypeVar, cast

import jax
import pandas as pd

from bayes_sf import devices
from bayes_sf.commands import progress as bars
from bayes_sf.commands.card import Card, is_card, read_card
from bayes_sf.data.measurements import Measurements
from bayes_sf.data.options import ReadOptions
from bayes_sf.estimators.problem import Problem
from bayes_sf.files import is_result, is_saved
from bayes_sf.messages import InputError, printable
from bayes_sf.options import Options
from bayes_sf.preparation import prepare
from bayes_sf.preparation.prepare import PreparationOptions
from bayes_sf.results import storage
from bayes_sf.results.as_curves import ResultCurves
from bayes_sf.results.extraction import Extraction
from bayes_sf.results.result import Result

Chosen = TypeVar("Chosen", bound=Options)
Returned = TypeVar("Returned")
Input: TypeAlias = str | PathLike[str] | pd.DataFrame | Measurements | Problem
"""A path, ``public:NAME``, ``nnpdf:DATASET``, a table, data that are read already, or arrays."""

OUTPUT_KEYS = ("out", "format", "hepdata", "show", "published", "separation")
"""What a card may say about output, which only the command line follows."""
_FOR_ARRAYS = {"error_scale", "seed", "extract"}
_ALSO_KINEMATIC = {"abscissa", "form", "leave_out", "published", "lhapdf"}
_OF_INTEGRALS = {"of", "x", "Q2", "power", "rule", "extrapolate"}
_DATA = "Data files, HEPData folders or archives, public:NAME, nnpdf:DATASET, or a TOML card."


class Command(NamedTuple):
    """What the command line needs to know of a command."""

    run: Callable[..., Result]
    options: type[Options]
    without: tuple[str, ...]
    """The flags that it has no use for."""
    inputs: str
    """The help for its arguments."""
    is_study: bool
    """Whether it shares its work among devices and processes."""


COMMANDS: dict[str, Command] = {}


@contextmanager
def broadcasting() -> Iterator[None]:
    """Let JAX broadcast as NumPy does, whatever the user has set, and then restore their setting.

    JAX's own context holds for one thread, so the sampler's threads need the global setting too.
    """
    setting = jax.numpy_rank_promotion
    before = setting.get_global()
    jax.config.update(setting.name, "allow")
    try:
        with setting("allow"):
            yield
    finally:
        jax.config.update(setting.name, before)


def command(
    kind: type[Chosen],
    returned: Callable[[Result], Returned],
    *,
    positional: tuple[str, ...] = (),
    without: tuple[str, ...] = ("budget", "hepdata"),
    inputs: str = _DATA,
    is_study: bool = False,
) -> Callable[[Callable[[list[Input], Chosen], Result]], Callable[..., Returned]]:
    """Make ``run(inputs, options)`` a command, and give the function that Python's users call.

    Args:
        kind: The class of its options.
        returned: From the result to what Python's users get.
        positional: Options that Python may give by position, after a single input.
        without, inputs, is_study: As in `Command`.
    """

    def decorate(run: Callable[[list[Input], Chosen], Result]) -> Callable[..., Returned]:
        COMMANDS[run.__name__] = Command(broadcasting()(run), kind, without, inputs, is_study)

        def function(*arguments: Input, progress: bool | None = None, **given: object) -> Returned:
            if positional:
                if len(arguments) > 1 + len(positional):
                    raise InputError(f"Give {run.__name__} its inputs as one list.")
                given |= zip(positional, arguments[1:], strict=False)
                arguments = arguments[:1]
            files, options, _ = resolve(kind, arguments, given)
            files = [cast(Input, Result(cast(Result, f))) if is_result(f) else f for f in files]
            with devices.compilations_kept(), broadcasting(), bars.shown(progress):
                result = run(files, options)
            warn(result.info["warnings"], files, 3)
            if result.refusal and run.__name__ != "sample":
                raise result.refusal
            if result.refusal:
                # A posterior is costly, and stays valid even if an addition such as --published
                # failed.
                warn([str(result.refusal)], files, 3)
            return returned(result)

        return _described(function, run, kind, positional)

    return decorate


def takes(
    kind: type[Chosen],
) -> Callable[[Callable[[list[Input], Chosen], Returned]], Callable[..., Returned]]:
    """Like `command`, for a function that Python alone has, and that returns no `Result`."""

    def decorate(run: Callable[[list[Input], Chosen], Returned]) -> Callable[..., Returned]:
        def function(*arguments: Input, **given: object) -> Returned:
            with broadcasting():
                return run(*resolve(kind, arguments, given)[:2])

        return _described(function, run, kind, ())

    return decorate


def _described(
    function: Callable[..., Returned],
    run: Callable[..., object],
    kind: type[Options],
    positional: tuple[str, ...],
) -> Callable[..., Returned]:
    """The function under the name of ``run``, with each option in its signature and docstring."""
    Parameter, options = inspect.Parameter, kind.declared()
    own = inspect.signature(function).parameters
    first = Parameter.POSITIONAL_ONLY if positional else Parameter.VAR_POSITIONAL
    parameters = [Parameter("inputs", first), *([own["progress"]] if "progress" in own else [])]
    entries = []
    for name, option in options.items():
        default = None if option.default == () else option.default
        how = Parameter.POSITIONAL_OR_KEYWORD if name in positional else Parameter.KEYWORD_ONLY
        parameters.append(Parameter(name, how, default=default, annotation=option.accepts))
        entries.append(textwrap.fill(f"{name}: {option.described}", 92, subsequent_indent="    "))
    functools.update_wrapper(function, run)
    vars(function)["__signature__"] = inspect.Signature(sorted(parameters, key=lambda p: p.kind))
    keywords = textwrap.indent("\n".join(entries), "    ")
    function.__doc__ = f"{inspect.getdoc(run)}\n\nKeyword Args:\n{keywords}"
    return function


def warn(messages: Iterable[str], inputs: Sequence[object], level: int) -> None:
    """Issue Python's warnings, but not those that were issued when an input was made."""
    said = {line for each in inputs if isinstance(each, Measurements) for line in each.warnings}
    said |= {line for each in inputs if isinstance(each, Result) for line in each.info["warnings"]}
    for message in messages:
        if message not in said:
            warnings.warn(printable(message), stacklevel=level)


def resolve(
    kind: type[Chosen], arguments: Iterable[Input | Sequence[Input]], given: Mapping[str, object]
) -> tuple[list[Input], Chosen, Card | None]:
    """The inputs, the parsed options, and the card if one is among the arguments.

    Options that are given override the card's.
    """
    inputs: list[Input] = []
    for argument in arguments:
        inputs += argument if isinstance(argument, list | tuple) else [argument]  # type: ignore[list-item]
    given = {k.replace("-", "_"): _with_curves(v) for k, v in given.items() if v is not None}
    if any(isinstance(item, Problem) for item in inputs):
        options = kind(**given)
        return [_of_problem(inputs, options)], options, None
    cards = [str(item) for item in inputs if is_card(item)]
    if not cards:
        return inputs, kind(**given), None
    if len(cards) > 1:
        raise InputError(f"{cards[0]} and {cards[1]} are both cards. Give one.")
    card = read_card(cards[0])
    passed_over = _of_other_commands(kind).union(OUTPUT_KEYS)
    kind.checked({k: v for k, v in card.entries.items() if k not in passed_over}, f"{cards[0]}: ")
    options = kind(**{**card.located(kind.declared()), **given})
    return [*card.inputs, *(item for item in inputs if not is_card(item))], options, card


def _with_curves(item: object) -> object:
    """A result among the options serves as a curve, and is not copied into the next one's info."""
    if is_result(item):
        return ResultCurves(Result(cast(Result, item)))
    if isinstance(item, dict):
        return {key: _with_curves(each) for key, each in item.items()}
    if isinstance(item, list | tuple) and type(item) in (list, tuple):
        return type(item)(map(_with_curves, item))
    return item


def _of_problem(inputs: list[Input], options: Options) -> Measurements:
    """Bare arrays as measurements, unless an option needs the kinematics that they lack."""
    if len(inputs) > 1 or not isinstance(inputs[0], Problem):
        raise InputError("A Problem stands alone. Give one, and its options as keywords.")
    kinematic = PreparationOptions.declared().keys() - _FOR_ARRAYS | _ALSO_KINEMATIC | _OF_INTEGRALS
    if refused := [*sorted(options.changed().keys() & kinematic), *options.needing_kinematics()]:
        raise InputError(
            f"A Problem has no kinematics and is prepared already, so it cannot take {refused[0]}. "
            "Drop that, or give the data as a table."
        )
    names = options.extract if isinstance(options, PreparationOptions) else ()
    return prepare.measurements(inputs[0], names)


def _of_other_commands(kind: type[Options]) -> set[str]:
    """One card can serve several commands, of which each takes the keys that it has."""
    reads = issubclass(kind, ReadOptions)
    kinds = [each.options for each in COMMANDS.values()]
    alike = (other for other in kinds if issubclass(other, ReadOptions) == reads)
    return {name for other in alike for name in other.declared()} - kind.declared().keys()


def saved_result(inputs: Sequence[object]) -> Extraction | None:
    """The fit or posterior that the inputs name, as itself or by its path; None for data."""
    if not any(isinstance(item, Result) or is_saved(item) for item in inputs):
        return None
    if len(inputs) > 1:
        raise InputError("A saved result stands alone. Give one result, or only data.")
    if not isinstance(result := inputs[0], Result):
        path = str(result)
        result = storage.read(path)
        # With this mark, what is derived from the result does not replace its file.
        file = Path(path, f"{result.kind}.nc")
        result.info["derived_from"] = str(file if file.is_file() else path)
    if not isinstance(result, Extraction):
        raise InputError(f"A {result.kind} result has no functions. Give a fit or a posterior.")
    return result
