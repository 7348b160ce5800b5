"""Max-Cut, the Lovasz number, bisection and QUBO."""

from typing import Any

from streamsdp._formats import GRAPH, QUBO
from streamsdp._models.model import Generator, Model
from streamsdp._registry import lazy


def _model(name: str, rounding: str, margin: str = "exact:laplacian_margin", **more: Any) -> Model:
    places = (f"writers:build_{name}", f"{rounding}:answer", "vertices:vertex_table")
    build, answer, output = (lazy(f"_models.graphs.{place}") for place in places)
    return Model(name, GRAPH, build, answer=answer, output=output, margin=lazy(f"_models.graphs.{margin}"), **more)


_SIZES = {"n": "the number of vertices", "degree": "the mean degree (default: 10)"}
_SMALLWORLD = Generator("smallworld", lazy("_models.graphs.generator:generate_smallworld"), _SIZES)
MODELS = (
    _model("maxcut", "cuts", default=True, generator=_SMALLWORLD, map_norm=1.0),
    _model("theta", "stable_sets", "stable_sets:margin", weighted=False, options=("vertex_weights", "complement")),
    _model("bisection", "partitions"),
    Model(
        "qubo",
        QUBO,
        lazy("_models.graphs.qubo:build_qubo"),
        default=True,
        answer=lazy("_models.graphs.qubo:answer"),
        output=lazy("_models.graphs.qubo:variable_table"),
        margin=lazy("_models.graphs.qubo:margin"),
        restate=lazy("_models.graphs.qubo:restate"),
    ),
)
