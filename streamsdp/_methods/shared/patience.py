"""Whether a method is still getting anywhere."""

from typing import Any

#: For a figure that is not known yet. It is finite, since a checkpoint's JSON has no infinity.
UNKNOWN = 1e300


class Patience:
    """Remembers the last real progress: the time, in the method's own count, at which the error last fell enough."""

    def __init__(self, share: float, names: tuple[str, str]) -> None:
        """Progress cuts the best error to this `share`. A checkpoint has the time and the error under these names."""
        self._share, self._names = share, names
        self.at, self.error = 0, UNKNOWN

    def note(self, now: int, error: float) -> None:
        if error < self._share * self.error:
            self.at, self.error = now, error

    def restart(self, now: int) -> None:
        self.at, self.error = now, UNKNOWN

    def saved(self) -> dict[str, Any]:
        return dict(zip(self._names, (self.at, self.error), strict=True))

    def restore(self, numbers: dict[str, Any]) -> dict[str, Any]:
        """Returns the other numbers."""
        self.at, self.error = (numbers[name] for name in self._names)
        return {name: value for name, value in numbers.items() if name not in self._names}
