"""The exceptions that streamsdp raises on purpose. Each message gives the place, the cause and a remedy."""


class StreamsdpError(Exception):
    """Base of every refusal. The command line prints the message and exits with code 2."""


class InputError(StreamsdpError, ValueError):
    """A file, array or option is malformed, ambiguous or out of range."""


class StoreError(StreamsdpError):
    """A store, result or checkpoint is missing, damaged, foreign, unfinished or too new."""


class OutputError(StreamsdpError):
    """An output or scratch file cannot be written, or would replace something unasked."""


class MemoryBudgetError(StreamsdpError):
    """The work cannot be done within the memory budget. The message gives a budget that would do."""


class TimeLimitError(StreamsdpError):
    """The time limit passed before the problem had been read, so there is nothing to solve."""
