"""Finding the weight of a checkpoint that records only its problem's fingerprint, as the first ones did."""

import copy
import itertools
import math
from collections.abc import Callable
from typing import Any

from streamsdp._problem import Problem
from streamsdp._store.container import fingerprint_of

#: Powers of ten around the range of the values.
_DECADES = range(-8, 6)


def recall(read: Callable[..., Problem], fingerprint: str) -> dict[str, Any]:
    """Validation chose a weight of three digits, which enters the header in two places. So all can be tried."""
    container = read(weight=1.0)._container
    assert container
    header = copy.deepcopy(container.source.header())
    attributes, arrays = header["attributes"], header["arrays"]
    attributes.pop("notes", None)
    lowest, highest = attributes["parameters"]["value_range"]
    size = math.floor(math.log10(highest - lowest or 1.0))
    for decade, digits in itertools.product(_DECADES, range(100, 1000)):
        weight = attributes["parameters"]["weight"] = float(f"{digits}e{size + decade - 2}")
        arrays["cost/diagonal"]["constant"] = weight / 2
        if fingerprint_of(attributes, arrays) == fingerprint:
            return {"weight": weight}
    return {}
