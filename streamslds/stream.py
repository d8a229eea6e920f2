"""A monitor behind the rules for untidy feeds, for programs that bring their own transport."""

from streamslds.feed.stream import Counters, Progress, Run, Stream

__all__ = ["Counters", "Progress", "Run", "Stream"]
