"""What a log cannot say about itself."""

from dataclasses import dataclass

DATE_ORDERS = ("day-first", "month-first", "year-first")
TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "days": 86400.0}


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """The command line's options for reading a log, under the same names. None means "find out"."""

    ignore: tuple[str, ...] = ()
    time: str | None = None
    dates: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()
    skip_bad_rows: bool = False
