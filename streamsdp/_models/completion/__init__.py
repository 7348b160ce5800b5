"""Exact and noisy matrix completion, and predictions from them."""

from streamsdp._formats import RATINGS
from streamsdp._models.model import Generator, Model
from streamsdp._registry import lazy

_SIZES = {"scale": "C, for a 75C x 50C matrix of rank 5"}
MODELS = (
    Model(
        "completion",
        RATINGS,
        lazy("_models.completion.exact:build_completion"),
        default=True,
        forewarn=lazy("_models.completion.diagnostics:warning_from_data"),
        remark=lazy("_models.completion.diagnostics:remark"),
        generator=Generator("completion", lazy("_models.completion.generator:generate_completion"), _SIZES),
        map_norm=0.5**0.5,  # Rows on distinct entries are orthogonal.
    ),
    Model(
        "noisy-completion",
        RATINGS,
        lazy("_models.completion.noisy:build_noisy_completion"),
        options=("weight", "weighting", "bias_sweeps", "seed"),
        answer=lazy("_models.completion.noisy:answer"),
        restate=lazy("_models.completion.noisy:restate"),
        recall=lazy("_models.completion.upgrade:recall"),
    ),
)
