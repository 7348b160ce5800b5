"""What the registries of methods, models and formats share. They import no NumPy, so that --help is instant."""

import importlib
from collections.abc import Callable, Collection
from typing import Any

from streamsdp._errors import InputError


def load(place: str) -> Any:
    """The object at "module:name", where the module lies within this package."""
    module, _, name = place.partition(":")
    return getattr(importlib.import_module(f"streamsdp.{module}"), name)


def lazy(place: str) -> Callable[..., Any]:
    """The function at `place`, imported when it is first called."""
    return lambda *arguments, **options: load(place)(*arguments, **options)


def check_choice(option: str, value: Any, choices: Collection[str]) -> None:
    """None passes."""
    if value is not None and value not in tuple(choices):
        raise InputError(f"{option}: {value!r} is unknown. Choose one of {', '.join(choices)}.")
