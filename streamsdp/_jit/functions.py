"""The types of operators and built-in functions, which take less time to resolve than Numba's."""

import copy
import functools
import operator
from typing import Any

from numba import types
from numba.extending import lower_builtin, models, register_model


def _chooser(comparison: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, second = arguments  # As in Python, the first one stands if either is NaN.
        beats = context.get_function(comparison, types.boolean(*signature.args))(builder, (second, first))
        return builder.select(beats, second, first)

    return emit


def _as_given(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return arguments[0]


#: Numba would compile a function of its own for each of these, and each type of argument.
_EMITTERS = {min: _chooser(operator.lt), max: _chooser(operator.gt), int: _as_given}
for _emit in _EMITTERS.values():
    lower_builtin(_emit, types.VarArg(types.Any))(_emit)


class _Function(types.Function):
    """Remembers its signatures. Numba would try all its templates anew each time that it looks at a call."""

    def __init__(self, templates: Any, arithmetic: str) -> None:
        self._arithmetic = arithmetic
        self._signatures: dict[Any, Any] = {}
        super().__init__(templates)

    @property
    def key(self) -> Any:
        return self.typing_key, self.templates, self._arithmetic

    def _resolve(self, context: Any, args: tuple[Any, ...]) -> Any:
        numbers = all(isinstance(kind, types.Integer | types.Float) for kind in args)
        if self.typing_key in (min, max) and len(args) == 2 and numbers:
            kind = context.unify_types(*map(types.unliteral, args))
        elif self.typing_key is int and args == (types.boolean,):
            kind = types.intp
        else:
            return super().get_call_type(context, args, {})
        signature = kind(*[kind] * len(args))
        self._impl_keys[signature.args] = _EMITTERS[self.typing_key]
        return signature

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        if kws:
            return super().get_call_type(context, args, kws)
        if (args := tuple(args)) not in self._signatures:
            self._signatures[args] = self._resolve(context, args)
        return self._signatures[args]


register_model(_Function)(models.OpaqueModel)
_function = functools.cache(_Function)


def with_quick_functions(context: Any, arithmetic: str) -> Any:
    """A copy of a typing context. Strict and relaxed arithmetic must not share what Numba compiles for a call."""

    def resolve_value_type(value: Any) -> Any:
        kind = context.resolve_value_type(value)
        return _function(kind.templates, arithmetic) if type(kind) is types.Function else kind

    own = copy.copy(context)
    own.resolve_value_type = resolve_value_type
    return own
