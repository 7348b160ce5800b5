"""Max-Cut, the Lovasz number and bisection."""

from typing import Any

from streamsdp._formats import GRAPH
from streamsdp._models.model import Generator, Model
from streamsdp._registry import lazy


def _model(name: str, rounding: str, **more: Any) -> Model:
    places = (f"writers:build_{name}", f"{rounding}:answer", "vertices:vertex_table")
    build, answer, output = (lazy(f"_models.graphs.{place}") for place in places)
    return Model(name, GRAPH, build, answer=answer, output=output, **more)


_SIZES = {"n": "the number of vertices", "degree": "the mean degree (default: 10)"}
_SMALLWORLD = Generator("smallworld", lazy("_models.graphs.generator:generate_smallworld"), _SIZES)
MODELS = (
    _model("maxcut", "cuts", default=True, generator=_SMALLWORLD, map_norm=1.0),
    _model("theta", "stable_sets", weighted=False),
    _model("bisection", "partitions"),
)
