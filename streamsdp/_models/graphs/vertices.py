"""The answer of a graph model as a table, under the input's own ids."""

from streamsdp._ingest.axis import Axis
from streamsdp._solver.result import Result
from streamsdp._types import Array


def vertex_table(result: Result) -> dict[str, Array]:
    answer = result.answer
    ids = Axis(result.n, answer.get("labels"), answer.get("first_label", 0)).ids
    sides = answer.get("cut", answer.get("partition"))
    return {"vertex": ids[answer["stable_set"]]} if sides is None else {"vertex": ids, "side": sides}
