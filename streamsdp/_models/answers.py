"""From a solution to what the user of each model wants: a cut, a stable set, the means to predict."""

import dataclasses
import importlib
from typing import Any

from streamsdp._dual.method import Status
from streamsdp._problem.problem import StoredProblem
from streamsdp._solver.result import Result
from streamsdp._solver.setting_up import Bench
from streamsdp._store.labels import Labels

#: By model, the module whose `answer(bench, result)` gives the model's entries of `Result.answer`.
_MODULES = {
    "maxcut": "cuts",
}
_LABELS = ("labels", "row_labels", "column_labels")


def with_answer(bench: Bench, result: Result) -> Result:
    """The result with its model's answer, and the user's ids where the problem has any."""
    problem = bench.problem
    if problem.model is None or result.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return result
    bench.oracle.session.may_stop = False
    answer: dict[str, Any] = {}
    if problem.model in _MODULES:
        answer |= importlib.import_module(f"streamsdp._models.{_MODULES[problem.model]}").answer(bench, result)
    if isinstance(problem, StoredProblem):
        with bench.oracle.group.together():
            arrays = problem._model_arrays(_LABELS)
        answer |= {name: Labels.from_arrays(arrays, name) for name in _LABELS if name in arrays}
        parameters = problem._attributes["parameters"]
        answer |= {name: parameters[name] for name in ("first_label", "shape") if name in parameters}
    return dataclasses.replace(result, answer=result.answer | answer)
