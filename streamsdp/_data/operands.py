"""What a pass over the constraints is given."""

from dataclasses import dataclass

from streamsdp._types import Array


@dataclass
class Operands:
    """The operands of a pass over the constraints; `mode` says which are used."""

    mode: int
    y: Array | None
    sigma: float
    R: Array
    D: Array
    G: Array
    H: Array
    sums: Array
    #: Take b as zero and every row as hard.
    homogeneous: bool
