"""The two forms in which a cone program becomes an SDP, and the choice between them.

In primal form X holds s, and y is z. In LMI form the same is done to the dual program: X holds z, and y is x.
"""

import functools
import math
from collections.abc import Callable

from streamsdp._cvxpy import centring, cones, elimination, noise, repeats, squares
from streamsdp._cvxpy.program import Change, Pair, Program, ProgramStep
from streamsdp._cvxpy.unknowns import Unknowns
from streamsdp._ingest.importer import Memory
from streamsdp._problem import Problem
from streamsdp._solver.result import Result
from streamsdp._types import Array, PathLike

FORMS = ("auto", "primal", "lmi")
#: The primal form is kept up to so many times the size of the other: its X is the one that is meant to have low rank.
_PRIMAL_FAVOUR = 2
#: Removing free variables may double the entries of the data, and add so many more.
_FILL = 100_000
#: A step is repeated until it has read the data so many times and so many more entries; a call counts as the third.
_READINGS, _WORK, _CALL = 20, 3_000_000, 10_000


def _repeat(reduction: ProgramStep, step: Callable[[Program], Change]) -> None:
    work = _READINGS * reduction.program.A.nnz + _WORK
    while work > 0 and reduction.apply(step):
        work -= reduction.program.A.nnz + _CALL


def _simplified(program: Program) -> ProgramStep:
    """The steps that serve both forms."""
    reduction = ProgramStep(program)
    reduction.apply(repeats.drop_idle)
    reduction.apply(noise.level_rows)
    reduction.apply(repeats.merge_hard_rows)
    _repeat(reduction, elimination.substitute_names)
    if reduction.apply(squares.drop_absolute):
        _repeat(reduction, elimination.substitute_names)
    _repeat(reduction, elimination.project_out)
    _repeat(reduction, squares.open_norms)
    for step in (
        repeats.merge_maxima,
        repeats.merge_variables,
        repeats.merge_hard_rows,
        repeats.merge_penalties,
        cones.rotate,
        cones.raise_heads,
        repeats.merge_tails,
        repeats.drop_idle,
    ):
        reduction.apply(step)
    return reduction


class Form:
    """A program whose variables are entries of X, and the way back to the one that it came from."""

    def __init__(self, simplified: ProgramStep, is_lmi: bool) -> None:
        self.is_lmi, self._reduction = is_lmi, simplified.copy()
        self._orders, self._blocks = cones.orders(simplified.program), simplified.program.blocks
        #: The gap of an SDP is relative to the size of C where that is small. Without a C, the penalties set a unit.
        self.penalties = squares.size_of_penalties(simplified.program)
        self._unit = min(1.0, self.penalties or 1.0)
        self._reduction.apply(functools.partial(squares.in_units, unit=self._unit))
        if is_lmi:
            self._reduction.apply(cones.dualise)
        self._reduction.apply(cones.lift)
        lifted = self._reduction.program
        #: What `size` would be if each free variable took a row with it.
        self.least_size = min(lifted.A.shape) - int(lifted.free.sum())

    @functools.cached_property
    def _unknowns(self) -> Unknowns:
        reduction = self._reduction
        reduction.apply(functools.partial(elimination.substitute_entries, order=sum(self._blocks)))
        most = 2 * reduction.program.A.nnz + _FILL
        _repeat(reduction, functools.partial(elimination.substitute_free, most_entries=most))
        reduction.apply(repeats.drop_idle)
        if self._blocks:
            first = sum(self._blocks[: self._blocks.index(order := max(self._blocks))])
            reduction.apply(functools.partial(centring.release_centre, first=first, order=order))
        return Unknowns(reduction.program, self._orders)

    @property
    def size(self) -> int:
        """The rows, of which no more can bind than there are variables. A free number is as hard as two rows."""
        program = self._unknowns.program
        return min(program.A.shape) + 2 * int(program.free.sum())

    def problem(self, memory: Memory, scratch: PathLike | None) -> Problem:
        return self._unknowns.problem(memory, scratch)

    def dual_objective(self, result: Result) -> float:
        """What the result shows to lie below the optimum of the first program."""
        if result.objective is None or result.bound is None:
            return -math.inf
        return self._unit * (-result.objective if self.is_lmi else result.bound)

    def pair(self, factor: Array, y: Array, weight: float = 1.0) -> Pair:
        """The x and z of the first program."""
        return self._reduction.undo(Pair(self._unknowns.values(factor), -y, weight))


def chosen_form(program: Program, name: str) -> Form:
    simplified = _simplified(program)
    if name != "auto":
        return Form(simplified, name == "lmi")
    primal, lmi = Form(simplified, False), Form(simplified, True)
    favour = _PRIMAL_FAVOUR if program.blocks else 1
    # A size takes the elimination to find, so the likely loser is spared it where that can be.
    if primal.least_size <= favour * lmi.least_size:
        return primal if primal.size <= favour * lmi.least_size or primal.size <= favour * lmi.size else lmi
    return lmi if favour * lmi.size < primal.least_size or favour * lmi.size < primal.size else primal
