"""A monitor's run as one self-contained HTML page."""

from streamslds.report.digest import Digest
from streamslds.report.page import write_report

__all__ = ["Digest", "write_report"]
