"""A command as a function whose signature the parser reads. They differ only in their options."""

import inspect
from collections.abc import Callable
from typing import Annotated

from cyclopts import Parameter

from bayes_sf import devices
from bayes_sf.cli import output
from bayes_sf.cli.flags import flags
from bayes_sf.cli.options import Devices, Output
from bayes_sf.commands.registry import Command
from bayes_sf.commands.request import resolve
from bayes_sf.options import Options
from bayes_sf.report import folders

_OF_STUDIES = ("distributed", "coordinator", "processes", "process_id")


def build(command: Command) -> Callable[..., int]:
    def run(*arguments: str, **given: object) -> int:
        def take(kind: type[Options]) -> dict[str, object]:
            values = {name: given.pop(name, None) for name in kind.declared()}
            return {name: value for name, value in values.items() if value is not None}

        wanted = take(Output)
        _configure(Devices(**take(Devices)), shard=command.is_study)
        inputs, options, card = resolve(command.options, arguments, given)
        from_card = {} if card is None else card.located(Output.declared())
        from_card = {
            name: value for name, value in from_card.items() if name not in command.without
        }
        paths = folders.named_by(inputs, options.changed())
        settings = output.checked(Output(**(from_card | wanted)), command.name, paths)
        return output.deliver(command.run(inputs, options), settings, paths)

    annotation = Annotated[str, Parameter(help=command.inputs)]
    parameters = [
        inspect.Parameter("inputs", inspect.Parameter.VAR_POSITIONAL, annotation=annotation),
        *flags(command.options),
        *flags(Output, command.without),
        *flags(Devices, () if command.is_study else _OF_STUDIES),
    ]
    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    run.__doc__ = command.summary
    return run


def _configure(chosen: Devices, shard: bool) -> None:
    devices.keep_compilations()
    devices.configure(
        chosen.device,
        shard=shard,
        distributed=chosen.distributed,
        coordinator=chosen.coordinator,
        processes=chosen.processes,
        process_id=chosen.process_id,
    )
