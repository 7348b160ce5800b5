"""The methods that advance the dual vector y, and their registry."""

from typing import TYPE_CHECKING

from streamsdp._registry import load

if TYPE_CHECKING:
    from streamsdp._methods.method import Method

#: Each method, or where it is. `auto` takes the first that applies, and `lagrangian` always does.
METHODS: "dict[str, str | type[Method]]" = {
    "sweep": "_methods.sweep.method:Sweep",
    "staircase": "_methods.staircase.method:Staircase",
    "lagrangian": "_methods.lagrangian.long_rounds:LongRounds",
    "interior": "_methods.interior.method:Interior",
    "accelegrad": "_methods.subgradient.method:AcceleGrad",
    "adagrad": "_methods.subgradient.method:AdaGrad",
    "adangd": "_methods.subgradient.method:AdaNgd",
}


def method_named(name: str) -> "type[Method]":
    entry = METHODS[name]
    return load(entry) if isinstance(entry, str) else entry
