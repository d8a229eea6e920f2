"""Reading plant logs (`log.open_log`) and writing estimates, for the command line.

Only the options load with the package, so that `--help` does not pay for the reader.
"""

from streamslds.files.options import LogOptions

__all__ = ["LogOptions"]
