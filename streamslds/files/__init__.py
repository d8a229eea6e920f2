"""Reading plant logs and writing estimates, for the command line."""

from streamslds.files.log import Log, Row, open_log
from streamslds.files.options import LogOptions

__all__ = ["Log", "LogOptions", "Row", "open_log"]
