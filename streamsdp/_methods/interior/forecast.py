"""What a solve by `interior` would take, in time and in memory. Finding that out has a cost of its own."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from streamsdp._methods.interior.conic import Conic
from streamsdp._methods.interior.schur import Plans, Schur
from streamsdp._methods.interior.tuning import PATH
from streamsdp._methods.method import Context
from streamsdp._reduce.cliques import block_work


class Outlook:
    """All times are in nanoseconds."""

    def __init__(self, context: Context) -> None:
        data = context.oracle.stored
        lengths = [terms.lengths() for terms in data.all_terms]
        entries = data.n + data.couplings // 2 + data.entry_count + sum(each @ (each + 1) / 2 for each in lengths)
        #: The time of a solve, which is infinite while it is not known; and its bytes, which are too few until then.
        self.time, self.bytes = math.inf, float(PATH.entry_bytes * entries)
        # A low-rank term fills a block. Nothing is worth learning before one step on that block could be afforded.
        filled = max((int(each.max(initial=0)) for each in lengths), default=0)
        #: What it would take to learn more.
        self.effort = max(PATH.entry_work * entries, block_work(0, 0, filled))
        self.largest_block = 1
        self.made: tuple[Conic, Schur] | None = None

    def room(self, context: Context) -> float:
        """The bytes that are left over, or if negative that are lacking."""
        held = self.bytes if self.made else 0
        return context.oracle.session.memory.spare(self.largest_block) + held - self.bytes

    def complete(self, context: Context, effort: float) -> None:
        """Write the problem out and order its rows, as far as the memory and this effort allow."""
        if self.made or self.effort > effort or self.room(context) < 0:
            return
        session = context.oracle.session
        with session.data_pass():
            form = Conic(context.oracle.structure, context.reduction.repeated_equalities())
        self.largest_block, entry_work = int(form.sizes[-1]), PATH.entry_work * len(form.blocks)
        self.bytes = PATH.entry_bytes * len(form.blocks) + PATH.element_bytes * form.length
        self.bytes += PATH.row_bytes * (len(form.b) + form.order)
        self.bytes = self.bytes if form.length < 2**31 else max(self.bytes, _BEYOND_REACH)
        if (room := self.room(context)) < 0:
            return
        plans = Plans(form)
        self.effort = entry_work + plans.effort
        if self.effort <= effort:
            self.bytes += (schur := plans.best(room)).bytes
            blocks = float(block_work(0, 0, form.sizes).sum()) + PATH.stack_work * len(np.unique(form.sizes))
            self.time, self.made = self.effort + PATH.steps * (schur.work + blocks), (form, schur)
            session.memory.reserve(schur, self.bytes)


#: The places in the blocks are 32-bit numbers. Blocks with more would take over 400 GB anyway.
_BEYOND_REACH = 1e15
_FORECASTS: "WeakKeyDictionary[object, Outlook]" = WeakKeyDictionary()


def forecast(context: Context) -> Outlook | None:
    """None for a problem that no memory would suit."""
    if not context.oracle.facts.stored or context.oracle.session.group.size > 1:
        return None
    if context.oracle not in _FORECASTS:
        _FORECASTS[context.oracle] = Outlook(context)
    return _FORECASTS[context.oracle]
