"""Pose graphs and rotation averaging, in the plane and in space."""

from typing import Any

from streamsdp._formats import POSE_GRAPH
from streamsdp._models.model import Generator, Model
from streamsdp._registry import lazy


def _model(name: str, **more: Any) -> Model:
    places = {"build": f"writer:build_{name}", "answer": "rounding:answer", "remark": "rounding:remark"}
    places |= {"forewarn": "rounding:forewarn", "output": "output:pose_table", "text": "output:g2o_text"}
    places |= {"refine": "proof:refine", "margin": "proof:margin"}
    functions: dict[str, Any] = {role: lazy(f"_models.poses.{place}") for role, place in places.items()}
    return Model(name, POSE_GRAPH, text_suffix=".g2o", nonnegative=True, **functions, **more)


_TRAJECTORY = Generator("poses", lazy("_models.poses.generator:generate_poses"), {"n": "the number of poses"})
MODELS = (
    _model("poses", default=True, generator=_TRAJECTORY, pictures=lazy("_models.poses.output:trajectories")),
    _model("rotations"),
)
