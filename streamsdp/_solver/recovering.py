"""Recovering X from a given dual vector, as a command of its own."""

import contextlib
import dataclasses

import numpy as np

from streamsdp._linalg.operator import Stop
from streamsdp._linalg.subspace import Eigenpairs
from streamsdp._methods.method import Report, State, Status, Workload
from streamsdp._recovery.bounds import ErrorBounds, error_bounds
from streamsdp._recovery.recover import THOROUGH, Pace, Recovered, Recovery
from streamsdp._runtime.session import INTERRUPTED
from streamsdp._solver.checkpoint import RECOVERY, Checkpoint
from streamsdp._solver.incumbent import Iterate
from streamsdp._solver.monitor import Callback, Monitor
from streamsdp._solver.outcome import make_result
from streamsdp._solver.point import Point
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup
from streamsdp._types import Array


class Recovering(Workload):
    name, has_factor, streams_vectors = RECOVERY, False, True
    stall_message = "The recovered pair misses the tolerance. A better y or another rank may meet it."


class _Run(Pace):
    """Reports each round or step as an iteration, and saves the checkpoint."""

    def __init__(self, setup: Setup, y: Array, checkpoint: Checkpoint | None, callback: Callback | None) -> None:
        super().__init__(setup.oracle.session)
        self._setup, self._y, self._checkpoint, self.work = setup, y, checkpoint, Recovering()
        self.monitor = Monitor(setup.oracle, setup.problem.maximise, callback)
        #: Why a stage was cut short, if one was.
        self.ending: Status | None = None
        #: It tells whether a checkpoint is of this y and rank. It is only compared to a few digits.
        self._identity = [
            setup.settings.rank or 0,
            setup.oracle.data.vectors.dot(y, y),
            setup.oracle.data.dual_terms(y)[0],
        ]
        self._pairs: Eigenpairs | None = None
        self._S: Array | None = None

    def hurry(self, share: float) -> bool:
        if self.monitor.wants_stop() or self._session.group.agree(None, self._session.reason_to_stop()) == INTERRUPTED:
            self.ending = Status.INTERRUPTED
        elif super().hurry(share):
            self.ending = Status.TIME_LIMIT
        else:
            return False
        return True

    def note(self, pairs: Eigenpairs, S: Array | None, infeasibility: float | None) -> None:
        self.work.iterations += 1
        # An S in a subspace that was cut short is of no use to a run that goes on with that subspace.
        self._pairs, self._S = pairs, S if self._S is not None or not self.ending else None
        self.monitor.note_estimate(self.work.iterations, int(self._identity[0]), Report(infeasibility=infeasibility))
        if self._checkpoint and self._checkpoint.is_due():
            self._save()

    def _save(self) -> None:
        if self._checkpoint and self._pairs:
            numbers = {"method": RECOVERY, "iterations": self.work.iterations, "identity": self._identity}
            blocks = self._pairs._asdict() | ({} if self._S is None else {"S": self._S})
            self._checkpoint.save(State(numbers | {"monitor": self.monitor.state()}, blocks, format_version=5))

    def _resume(self, recovery: Recovery) -> None:
        """Eigenvectors of another y, or of an eigensolver that had not finished, are a guess to begin with."""
        assert self._checkpoint
        saved = self._checkpoint.load(self._setup.oracle)
        if np.allclose(saved.numbers["identity"], self._identity, rtol=1e-12, atol=0):
            self.work.iterations, self._S = saved.numbers["iterations"], saved.blocks.get("S")
            self.monitor.restore(saved.numbers["monitor"])
        if self._S is None:
            recovery.begin_with(saved.blocks["vectors"])
        else:
            self._pairs = Eigenpairs(*(saved.blocks[name] for name in Eigenpairs._fields))

    def recover(self, point: Point) -> Recovered:
        settings, y = self._setup.settings, self._y
        assert settings.rank and settings.recover
        rank = settings.rank
        recovery = Recovery(self._setup.certifier, settings.recover, settings.gamma, rank, rank, settings.seed)
        if self._checkpoint and self._checkpoint.saved:
            self._resume(recovery)
        elif point.rank <= 2 * rank:
            with self._session.group.together():
                recovery.begin_with(point.block("factor"))
        pairs = self._pairs or recovery.subspace(y, rank, THOROUGH, self)
        recovered = recovery.within(pairs, y, np.zeros((rank, rank)) if self._S is None else self._S, THOROUGH, self)
        self._save()
        self._pairs = None
        self.monitor.raise_failure()
        return recovered


def recover_point(
    setup: Setup,
    point: Point,
    bounds: tuple[float | None, float | None] | None,
    checkpoint: Checkpoint | None,
    callback: Callback | None,
) -> Result:
    """`bounds` asks for those on the error, and gives any feasible objective and any bound on the norm of A."""
    oracle, certifier, settings = setup.oracle, setup.certifier, setup.settings
    oracle.data.project_signs(y := point.y(oracle))
    run = _Run(setup, y, checkpoint, callback)
    recovered, dual = run.recover(point), None
    factor, primal = recovered.factor, certifier.primal(recovered.factor)
    found = ErrorBounds(failure="the run was stopped before they were found") if bounds else None
    with contextlib.suppress(Stop), oracle.session.stoppable():
        if run.ending != Status.INTERRUPTED:
            dual = certifier.dual(y, factor, primal, [settings.seed, 6], persist=True)
        if bounds and not run.ending:
            upper = bounds[0] and (-bounds[0] if setup.problem.maximise else bounds[0])
            found = error_bounds(oracle, y, recovered, upper, settings.trace_bound, bounds[1], settings.seed)
    run.hurry(0.0)
    run.monitor.note_check(run.work.iterations, iterate := Iterate(factor, y, primal, dual))
    run.monitor.raise_failure()
    warning = checkpoint.warning if checkpoint else None
    result = make_result(setup, run.ending or Status.STALLED, iterate, run.work, run.monitor, warning)
    return dataclasses.replace(result, method=settings.recover or "", error_bounds=found)
