"""The applications, one folder each, and their registry: data to problem, and solution to answer."""

from streamsdp._models import completion, graphs, phase, poses

MODELS = {model.name: model for folder in (graphs, completion, phase, poses) for model in folder.MODELS}
