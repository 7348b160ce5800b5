"""The oracle of a matrix-free problem."""

import numpy as np

from streamsdp._data.data import Sides
from streamsdp._data.functions import BATCH, FunctionData, Functions
from streamsdp._data.operands import Operands
from streamsdp._kernels import constraints as rowwise
from streamsdp._operators.oracle import Oracle
from streamsdp._runtime.session import Session
from streamsdp._store.stream import frozen
from streamsdp._structure.structure import Structure
from streamsdp._structure.survey import survey_functions
from streamsdp._types import Array


class CallableOracle(Oracle):
    """Builds every fused pass from the three functions. It holds up to four m-vectors during one."""

    data: FunctionData

    def __init__(self, functions: Functions, session: Session) -> None:
        super().__init__(Structure(data := FunctionData(functions, session), survey_functions(data)))

    def own_measure(self, U: Array, V: Array) -> Array:
        return np.array(self.data.measure(U, V))

    def _add_cost(self, U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
        out[...] = scale * self.data.cost(U) + shift * U + (keep * out if keep else 0)
        return self.session.blocks.dot(U, out)

    def _weigh(self, operands: Operands, place: slice, sides: Sides, work: Array) -> None:
        """The middle stage of a pass, for a run of rows whose values are in `work`."""
        y = np.zeros(place.stop - place.start) if operands.y is None else operands.y[place]
        sides = Sides(np.zeros(1), sides.sense, np.zeros(1)) if operands.homogeneous else sides
        work[rowwise.NORM, : len(y)] = self.data.norms[place]
        rowwise.row_weights(operands.mode, tuple(map(frozen, sides)), y, operands.sigma, work, operands.sums)

    def _run(self, operands: Operands) -> None:
        mode, R, D = operands.mode, operands.R, operands.D
        if mode == rowwise.ADJOINT:
            assert operands.y is not None
            operands.G += operands.sigma * self.data.adjoint(operands.y, R)
            return
        stages = rowwise.STAGES[mode]
        factors = {rowwise.RR: (1, R, R), rowwise.RD: (2, R, D), rowwise.DD: (1, D, D)}
        values = {row: times * self.data.measure(U, V) for row, (times, U, V) in factors.items() if row in stages}
        # The weights take the place of values that are no longer needed.
        weights = {rowwise.WEIGHT_R: rowwise.RR, rowwise.WEIGHT_D: rowwise.RD}
        weights = {row: home for row, home in weights.items() if row in stages}
        work = np.zeros((rowwise.WORK_ROWS, min(BATCH, self.m)))
        for place, sides in self.data.side_batches():
            count = place.stop - place.start
            for row, vector in values.items():
                work[row, :count] = vector[place]
            self._weigh(operands, place, sides, work)
            for row, home in weights.items():
                values[home][place] = work[row, :count]
        for row, home in weights.items():
            operands.G += self.data.adjoint(values[home], R if row == rowwise.WEIGHT_R else D)
