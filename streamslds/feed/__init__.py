"""Readings in, tidy samples out: the one layer between every source and a monitor.

A reading passes through these modules in order:

    bodies, stamps, quality   find the values, times and quality flags in a message
    checking, entries         check them, and put them in a form that a journal can keep
    sessions                  drops what a producer has sent before, by its numbers
    repeats                   drops what has come before, by its stamp and content; with `history`
    clocks                    moves the stamps of a channel whose clock differs from the others'; with
                              `channel_clock`, `doubts` and `small_offsets`
    assembly                  makes samples of messages that each bring some channels; with `matching`,
                              `open_samples`, `grid` and `changes`
    ordering                  decides by a `policy` whether to believe a sample that is out of place
    placing                   counts the gap before a sample, and moves the `timeline` on; with `pace`
    stretches, commands       queue the samples for the monitor, and hold the commands

`tables` assembles a whole table at once, and `rows` is the form in which logs are read.
`tidy` has `Feed`, which joins these, and `stream` has `Stream`, a feed with its monitor.

What comes out depends on the entries and their order alone, so replaying a journal repeats it. What is not
known is passed on as missing, and is counted.
"""

from streamslds.feed.entries import Channels
from streamslds.feed.tidy import Feed

__all__ = ["Channels", "Feed"]
