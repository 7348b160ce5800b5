"""Warm starts: what one solve of a model leaves for the next."""

from dataclasses import dataclass, replace

from streamsdp._methods.method import Status
from streamsdp._problem import Problem
from streamsdp._solver.result import Result


@dataclass
class Start:
    result: Result | None = None
    #: The form that the result belongs to; None for one that the user gave, which must fit.
    is_lmi: bool | None = None
    #: The last softness of the square of a norm that is the whole objective.
    softness: float = 1.0

    def offer(self, problem: Problem, is_lmi: bool) -> tuple[Problem, Result | None]:
        """The problem, and the `warm_start` to solve it from."""
        last, given = self.result, self.is_lmi is None
        if last is None or not (given or (last.blocks, self.is_lmi) == (problem.blocks, is_lmi)):
            return problem, None
        if last.m != problem.m and last.blocks == problem.blocks:
            # New data may merge or part rows, and then only X carries over.
            return problem._starting_from(last.factor.copy()), None
        return problem, last

    def remember(self, result: Result, is_lmi: bool) -> None:
        useless = result.status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.STALLED)
        self.result, self.is_lmi = None if useless else result, is_lmi

    def scale_multipliers(self, ratio: float) -> None:
        if last := self.result:
            self.result = (
                replace(last, factor=last.factor * ratio**0.5) if self.is_lmi else replace(last, y=last.y * ratio)
            )
