"""Readings in, tidy samples out: the one layer between every source and a monitor.

`bodies`, `stamps` and `quality` find the values, times and quality flags in a message, and `checking` makes
`entries` of them. `tidy` has `Feed`, which takes those through the steps that docs/architecture.md lists, and
`stream` has `Stream`, a feed with its monitor. `tables` assembles a whole table at once, and `rows` is the
form in which logs are read.

What comes out depends on the entries and their order alone, so replaying a journal repeats it. What is not
known is passed on as missing, and is counted.
"""

from streamslds.feed.entries import Channels
from streamslds.feed.tidy import Feed

__all__ = ["Channels", "Feed"]
