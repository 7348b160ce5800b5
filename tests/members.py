"""The members of the public classes, and the flags of the commands, one to a line."""

import argparse
import dataclasses
import inspect

import streamsdp
from streamsdp._cli import main


def _signature(function):
    return str(
        inspect.Signature(
            [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
        )
    )


def class_members():
    for name in streamsdp.__all__:
        kind = getattr(streamsdp, name)
        if not inspect.isclass(kind):
            continue
        own = {
            key: value
            for base in kind.__mro__[::-1]
            if base.__module__.startswith("streamsdp")
            for key, value in vars(base).items()
        }
        fields = [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        for key in sorted({*own, *fields}):
            if not key.startswith("_") or (key == "__init__" and not fields and name != "Problem"):
                yield f"{name}.{key}" + (_signature(own[key]) if inspect.isfunction(own.get(key)) else "")


def flags(parser=None, prefix="streamsdp"):
    for action in (parser or main._parser())._actions:
        yield from (f"{prefix} {flag}" for flag in action.option_strings)
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                yield from flags(command, f"{prefix} {name}")
