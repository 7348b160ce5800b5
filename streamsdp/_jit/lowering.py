"""From Numba's instructions to LLVM's, in fewer of them.

Numba copies an array's whole description to the stack for each access, and gives most variables a slot there. LLVM
removes all that again, but writing, parsing and removing it is much of the time that a kernel takes to compile.
"""

import collections
from typing import Any

from numba import types
from numba.core import cgutils, ir, lowering
from numba.core.analysis import compute_cfg_from_blocks


class LeanLower(lowering.Lower):
    def _find_singly_assigned_variable(self) -> None:
        """These need no slot: they are set once, in a block that precedes each use, when lowered and when run."""
        blocks = self.func_ir.blocks
        homes, users = collections.defaultdict(list), collections.defaultdict(set)
        for label, block in blocks.items():
            here: set[str] = set()
            for statement in block.body:
                names = [variable.name for variable in statement.list_vars()]
                if isinstance(statement, ir.Assign):
                    names.remove(statement.target.name)
                for name in set(names) - here:
                    users[name].add(label)
                if isinstance(statement, ir.Assign):
                    homes[statement.target.name].append(label)
                    here.add(statement.target.name)
        dominators = compute_cfg_from_blocks(blocks).dominators()
        self._blk_local_varmap: dict[str, Any] = {}
        self._singly_assigned_vars = {
            name
            for name, (home, *others) in homes.items()
            if not others and all(home < user and home in dominators.get(user, ()) for user in users[name])
        }

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
        else:
            self.builder.store(value, self.getvar(name))

    def alloca_lltype(self, name: str, lltype: Any, datamodel: Any = None) -> Any:
        return cgutils.alloca_once(self.builder, lltype, name=name)

    def _field(self, array: Any, name: str, *position: int) -> Any:
        field = self.context.data_model_manager[self.typeof(array.name)].get_field_position(name)
        return self.builder.extract_value(self.loadvar(array.name), [field, *position])

    def _element(self, array: Any, index: Any) -> Any:
        """The address of one number in a contiguous array; None if the index means anything else."""
        builder, kind, index_kind = self.builder, self.typeof(array.name), self.typeof(index.name)
        several = isinstance(index_kind, types.Tuple | types.UniTuple)
        kinds = tuple(index_kind) if several else (index_kind,)
        if not (
            type(kind) is types.Array
            and (kind.layout, kind.ndim, kind.aligned) == ("C", len(kinds), True)
            and isinstance(kind.dtype, types.Integer | types.Float)
            and all(isinstance(each, types.Integer) for each in kinds)
            and not self.context.enable_boundscheck
        ):
            return None
        value, offset = self.loadvar(index.name), None
        for axis, each in enumerate(kinds):
            position = builder.extract_value(value, axis) if several else value
            position = self.context.cast(builder, position, each, types.intp if each.signed else types.uintp)
            length = self._field(array, "shape", axis)
            if each.signed:
                from_end = builder.icmp_signed("<", position, position.type(0))
                position = builder.select(from_end, builder.add(position, length), position)
            offset = position if offset is None else builder.add(builder.mul(offset, length), position)
        return builder.gep(self._field(array, "data"), [offset])

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (address := self._element(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        return self.context.cast(self.builder, self.builder.load(address), signature.return_type, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        if (address := self._element(target_var, index_var)) is None:
            return super().lower_setitem(target_var, index_var, value_var, signature)
        value, kind = self.loadvar(value_var.name), self.typeof(value_var.name)
        return self.builder.store(self.context.cast(self.builder, value, kind, signature.args[0].dtype), address)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if (
            expr.op == "getattr"
            and expr.attr in ("size", "shape")
            and type(self.typeof(expr.value.name)) is types.Array
        ):
            return self._field(expr.value, "nitems" if expr.attr == "size" else "shape")
        return super().lower_expr(resty, expr)
