"""Arithmetic with twice the digits, on numbers that are each the sum of two doubles. It needs a strict `kernel`."""

from streamsdp._jit import inlined

#: Multiplying by this splits a double into halves whose products are exact.
_SPLITTER = 2.0**27 + 1


@inlined
def exact_sum(a: float, b: float) -> tuple[float, float]:
    """The rounded sum, and what rounding took from it."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@inlined
def long_product(a: float, a_low: float, b: float, b_low: float) -> tuple[float, float]:
    """By Dekker's method."""
    a_top, b_top = _SPLITTER * a, _SPLITTER * b
    a_top, b_top = a_top - (a_top - a), b_top - (b_top - b)
    a_rest, b_rest, product = a - a_top, b - b_top, a * b
    error = ((a_top * b_top - product) + a_top * b_rest + a_rest * b_top) + a_rest * b_rest
    return product, error + (a * b_low + a_low * b)


@inlined
def long_sum(a: float, a_low: float, b: float, b_low: float) -> tuple[float, float]:
    total, error = exact_sum(a, b)
    return exact_sum(total, error + (a_low + b_low))
