"""Work is counted and never timed, so that the same model always gets the same bound."""

from dataclasses import dataclass

CALL = 2000
"""The work of calling an array operation. A unit is one entry of such an operation, or about a nanosecond."""


class DoesNotFit(Exception):
    """A relaxation needs more work or memory than is left."""


@dataclass
class Budget:
    work: float
    """What is left."""
    entries: float
    """The most in one array."""

    def hold(self, entries: float) -> None:
        if entries > self.entries:
            raise DoesNotFit

    def spend(self, work: float) -> None:
        if work > self.work:
            raise DoesNotFit
        self.work -= work
