"""The validated options of a solve."""

from dataclasses import dataclass, fields
from typing import Any

from streamsdp._errors import InputError, check_number
from streamsdp._methods import METHODS
from streamsdp._recovery import RECOVERIES
from streamsdp._registry import check_choice
from streamsdp._types import PathLike


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-4
    method: str = "auto"
    recover: str | None = None
    gamma: float = 1.1
    rank: int | None = None
    max_rank: int | None = None
    trace_bound: float | None = None
    memory: int | str | None = None
    threads: int | None = None
    time_limit: float | None = None
    max_iterations: int | None = None
    seed: int = 0
    checkpoint_every: float = 600.0
    scratch: PathLike | None = None
    effort: float = 1.0

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Settings":
        """From those of a function's arguments that are settings."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})

    def __post_init__(self) -> None:
        for name in ("tol", "gamma", "seed", "checkpoint_every", "effort"):
            if getattr(self, name) is None:
                raise InputError(f"{name}: None is not allowed. Give a number, or leave the option out.")
        check_number("tol", self.tol, 1e-14, closed=True)
        if self.tol >= 1:
            raise InputError(f"tol: {self.tol!r} would accept any point. Give a number below 1, such as 1e-4.")
        check_choice("method", self.method or "", ("auto", *METHODS))
        check_choice("recover", self.recover, RECOVERIES)
        check_number("gamma", self.gamma, 1, closed=True)
        for name in ("rank", "max_rank", "threads"):
            check_number(name, getattr(self, name), 1, integer=True)
        for name in ("max_iterations", "seed"):
            check_number(name, getattr(self, name), 0, integer=True)
        check_number("trace_bound", self.trace_bound, 0)
        for name in ("time_limit", "checkpoint_every", "effort"):
            check_number(name, getattr(self, name), 0, closed=True)
        if self.rank and self.max_rank and self.rank > self.max_rank:
            raise InputError(f"rank: {self.rank} is above max_rank {self.max_rank}. Lower one or raise the other.")
