"""What every method provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from streamslds.kernel.estimates import Result
from streamslds.kernel.window import Loop, Window


@dataclass(frozen=True)
class Method(ABC):
    """A rule that chooses the Gaussian prior of the inputs before each smoothing pass.

    A method holds options only, as numbers, None or tuples, so one object serves many streams.
    What it learns is kept in the window.
    """

    name: ClassVar[str]
    streams: ClassVar[bool] = True

    def prepare(self, window: Window) -> None:
        """Refuse a model that does not suit, and set up the empty window's tracks and memory."""
        return

    @abstractmethod
    def advance(self, window: Window) -> None:
        """Take in the sample just appended, and end with a whole sweep."""

    def retime(self, window: Window) -> None:
        """Take note that the newest sample has been given another step to the next."""
        return

    def loop(self, window: Window) -> Loop | None:
        """Return a compiled loop that does as `advance` for sample after sample, if the method has one."""
        return None

    @abstractmethod
    def fit(self, window: Window) -> Result:
        """Estimate a whole record."""
