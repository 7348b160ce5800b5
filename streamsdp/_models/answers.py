"""From a solution to what the user of each model wants: a cut, a stable set, the means to predict."""

import dataclasses
import importlib
from typing import Any

from streamsdp._dual.method import Status
from streamsdp._models import low_rank_signs
from streamsdp._problem.problem import StoredProblem
from streamsdp._progress import log
from streamsdp._solver.result import Result
from streamsdp._solver.setting_up import Bench
from streamsdp._store.labels import Labels

#: By model, the module whose `answer(bench, result)` gives the model's entries of `Result.answer`.
_MODULES = {
    "maxcut": "cuts",
    "theta": "stable_sets",
    "bisection": "partitions",
    "noisy-completion": "noisy",
    "phase-retrieval": "phase",
}
_LABELS = ("labels", "row_labels", "column_labels")


def forewarn(bench: Bench) -> None:
    """Before a solve, log a warning if a look at the data shows that another model is wanted."""
    if bench.problem.model == "completion" and (sign := low_rank_signs.sign_in_data(bench)):
        _warn(bench, sign)


def _warn(bench: Bench, text: str) -> None:
    if bench.oracle.group.rank == 0:
        log.warning("%s", text)


def _message(bench: Bench, result: Result) -> str:
    """The solver's message, and what the model has to add."""
    if bench.problem.model != "completion":
        return result.message
    if sign := low_rank_signs.sign_in_result(bench, result):
        _warn(bench, sign)
        return f"{result.message} {sign}"
    return result.message if result.status == Status.OPTIMAL else f"{result.message} {low_rank_signs.HINT}"


def with_answer(bench: Bench, result: Result) -> Result:
    """The result with its model's answer, and the user's ids where the problem has any."""
    problem = bench.problem
    if problem.model is None or result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return result
    answer: dict[str, Any] = {}
    if problem.model in _MODULES:
        answer |= importlib.import_module(f"streamsdp._models.{_MODULES[problem.model]}").answer(bench, result)
    if isinstance(problem, StoredProblem):
        with bench.oracle.group.together():
            arrays = problem._model_arrays(_LABELS)
        answer |= {name: Labels.from_arrays(arrays, name) for name in _LABELS if name in arrays}
        parameters = problem._attributes["parameters"]
        answer |= {name: parameters[name] for name in ("first_label", "shape") if name in parameters}
    return dataclasses.replace(result, answer=result.answer | answer, message=_message(bench, result))
