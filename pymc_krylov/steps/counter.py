"""The calls of a model's simulators, as statistics of its draws."""

from typing import Any

from ..ops.simulator import COUNTS, calls, find_simulators


class CallCounter:
    """Each draw reports the calls since the last, so the first has those of tuning. All repeat those of the set-up."""

    names = tuple(f"simulator_{stage}{key}" for stage in ("", "setup_") for key in COUNTS)

    def __init__(self, model: Any) -> None:
        self.simulators, self._setup = find_simulators(model), dict[str, int]()
        self.begin()

    def _since(self) -> dict[str, int]:
        return {key: count - self._last[key] for key, count in calls(self.simulators).items()}

    def end_setup(self) -> None:
        self._setup = self._since()

    def begin(self) -> None:
        self._last = calls(self.simulators)

    def take(self, tuning: bool) -> dict[str, int]:
        own = dict.fromkeys(COUNTS, 0) if tuning else self._since()
        if not tuning:
            self.begin()
        return dict(zip(self.names, [*own.values(), *self._setup.values()]))
