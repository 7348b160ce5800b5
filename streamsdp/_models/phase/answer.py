"""The signal that a solution stands for."""

from typing import Any

import numpy as np

from streamsdp._models.phase.oracle import signals_of
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup


def answer(setup: Setup, result: Result) -> dict[str, Any]:
    """`signal` is the leading eigenvector of X, as a complex matrix, scaled by the root of its eigenvalue."""
    problem = setup.problem
    parameters = problem._attributes["parameters"]
    signals = signals_of(result.factor, parameters["real"])
    signal = np.linalg.eigh(signals.conj() @ signals.T)[1][:, -1] @ signals
    if not parameters["real"]:
        signal *= np.exp(-0.5j * np.angle(signal @ signal))
    signal *= -1 if signal.real.sum() < 0 else 1
    entries: dict[str, Any] = {"signal": signal.reshape(parameters["shape"])}
    if arrays := problem._model_arrays(("planted",)):
        planted = arrays["planted"].view(np.complex128)[:, 0]
        turned = signal * np.exp(1j * np.angle(np.vdot(signal, planted)))
        entries["relative_error"] = float(np.linalg.norm(turned - planted) / np.linalg.norm(planted))
    return entries
