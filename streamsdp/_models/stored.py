"""From an open container to the kind of problem that it holds."""

from streamsdp._problem.problem import Problem, StoredProblem
from streamsdp._store.container import Container


def problem_from(container: Container) -> Problem:
    if container.attributes["model"] == "phase-retrieval":
        from streamsdp._problem.diffraction import DiffractionProblem

        return DiffractionProblem(container)
    return StoredProblem(container)
