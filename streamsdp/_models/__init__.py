"""The applications, one folder each, and their registry: data to problem, and solution to answer."""

from streamsdp._models import completion, graphs, phase

MODELS = {model.name: model for folder in (graphs, completion, phase) for model in folder.MODELS}
