"""The service's settings, as `config` gives them once they are checked. docs/service.md describes each."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from streamslds.model import Model
from streamslds.service.web.settings import WebSettings


@dataclass(frozen=True, kw_only=True)
class StreamConfig:
    model: Model
    monitor: dict[str, Any]  # the options of Monitor that were given
    stale_after: float
    max_gap: int = 1000
    feeders: tuple[Path, ...] = ()
    feed: str | None = None
    feed_key: Path | None = None
    topic: str | None = None
    time_field: str = "time"
    seq_field: str = "seq"
    source: dict[str, Any] = field(default_factory=dict)  # the settings of the feed's kind of source


@dataclass(frozen=True, kw_only=True)
class Config:
    streams: dict[str, StreamConfig]
    store: Path
    listen: str
    publish: str
    checkpoint_every: int
    metrics: str | None = None
    heartbeat: float = 1.0
    keep_alarms: int = 100_000
    keep_readings: int = 1000
    web: WebSettings | None = None
    key: Path | None = None
    clients: tuple[Path, ...] = ()
    readers: tuple[Path, ...] = ()
    operators: tuple[Path, ...] = ()
    insecure: bool = False
    notify: tuple[str, ...] = field(default=(), repr=False)  # these addresses hold secrets
