"""The events that an estimate may take."""

from dataclasses import dataclass

from fe_refuge.support.time_limit import check_time


class Exhausted(Exception):
    """The budget ran out in the middle of a piece of work, which is therefore void."""


@dataclass
class Budget:
    events: int
    spent: int = 0

    @property
    def left(self) -> int:
        return max(self.events - self.spent, 0)

    def spend(self, events: int) -> None:
        """Count `events`, and raise Exhausted if none are left."""
        check_time()
        self.spent += events
        if not self.left:
            raise Exhausted
