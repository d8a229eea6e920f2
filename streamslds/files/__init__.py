"""Reading plant logs (`log.open_log`) and writing estimates, for the command line.

A log passes through these in turn:

    source       bytes to lines: compression and encoding
    tables/      lines to columns of text, for each format; Arrow splits delimited text
    layout/      what each column is for
    parsing      text to times and readings, as `cells/` reads them
    sorting      oldest first, and free of repeats
    assembling   single readings to samples, by the feed layer

The samples then go to `training` or to `output/`. Only the options load with the package, so that
`--help` does not pay for the reader.
"""

from streamslds.files.options import LogOptions

__all__ = ["LogOptions"]
