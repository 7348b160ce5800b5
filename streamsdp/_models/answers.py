"""What a problem's model does around a solve: open its store, warn, and turn the solution into an answer."""

import dataclasses
import os

from streamsdp._errors import StoreError
from streamsdp._methods.method import Status
from streamsdp._models import MODELS
from streamsdp._models.carrying import LABELS, positions_to_record
from streamsdp._models.margins import with_margin
from streamsdp._problem import Problem, StoredProblem
from streamsdp._progress import log
from streamsdp._solver.result import Result
from streamsdp._solver.settings import Settings
from streamsdp._solver.setup import Setup
from streamsdp._store.container import Container, open_container
from streamsdp._store.labels import Labels
from streamsdp._types import PathLike


def problem_from(container: Container) -> Problem:
    model = MODELS.get(container.attributes["model"])
    return (model.problem if model and model.problem else StoredProblem)(container)


def as_recorded_in(problem: Problem, saved: Result | PathLike | None, settings: Settings) -> Problem:
    """The problem of a checkpoint or result, if its model can make that from the same data; else this problem."""
    model = MODELS.get(problem.model or "")
    if not (model and model.restate and isinstance(saved, Result | str | os.PathLike)):
        return problem
    if isinstance(saved, Result):
        fingerprint, values = saved.fingerprint, saved.answer
    else:
        try:
            attributes = open_container(saved).attributes
        except StoreError:  # Where it matters, the caller says what is wrong with the file.
            return problem
        fingerprint = attributes.get("fingerprint", problem.fingerprint)
        values = attributes.get("parameters") or attributes.get("answer", {}).get("values", {})
    if fingerprint == problem.fingerprint:
        return problem
    other: Problem = model.restate(problem, fingerprint, values, settings)
    return other if other.fingerprint == fingerprint else problem


def forewarn(setup: Setup) -> None:
    model = MODELS.get(setup.problem.model or "")
    if model and model.forewarn and (warning := model.forewarn(setup)) and setup.oracle.session.group.rank == 0:
        log.warning("%s", warning)


def with_answer(setup: Setup, result: Result) -> Result:
    """The result with its model's answer, and the user's ids where the problem has any."""
    problem, model = setup.problem, MODELS.get(setup.problem.model or "")
    if model is None or result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return result
    result = with_margin(setup, model.refine(setup, result) if model.refine else result)
    answer = result.answer | (model.answer(setup, result) if model.answer else {})
    if model.reads is not None:
        with setup.oracle.session.group.together():
            arrays = problem._model_arrays(LABELS)
        answer |= {name: Labels.from_arrays(arrays, name) for name in LABELS if name in arrays}
        parameters = problem._attributes["parameters"]
        answer |= {name: parameters[name] for name in ("first_label", "shape") if name in parameters}
    result = dataclasses.replace(result, answer=answer, _positions=positions_to_record(setup))
    remark = model.remark(setup, result) if model.remark else None
    return dataclasses.replace(result, message=" ".join(filter(None, (result.message, remark))))
