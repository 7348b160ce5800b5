"""Phase retrieval from coded diffraction patterns."""

from streamsdp._models.model import Generator, Model
from streamsdp._registry import lazy

NAME = "phase-retrieval"
_SIZES = {"size": "the side of the image", "masks": "the number of masks (default: 12)"}
MODELS = (
    Model(
        NAME,
        None,
        lazy("_models.phase.writer:read_phase_retrieval"),
        options=("weight",),
        problem=lazy("_models.phase.oracle:DiffractionProblem"),
        answer=lazy("_models.phase.answer:answer"),
        output=lambda result: result.answer["signal"],
        generator=Generator(NAME, lazy("_models.phase.generator:generate_phase_retrieval"), _SIZES),
    ),
)
