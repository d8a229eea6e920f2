"""Reading and checking the service's settings, from a TOML file or from one model file."""

import codecs
import math
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamslds.model import Model
from streamslds.model.names import unknown
from streamslds.service import security, wire
from streamslds.service.settings import Config, StreamConfig
from streamslds.service.sources import source_for
from streamslds.service.web.settings import WebSettings
from streamslds.support.text import quoted

MAX_STREAMS = 10_000
MAX_FEEDS = 200  # addresses; each takes four of the usual 1,024 file descriptors
MAX_NAME = 128  # characters

# What each setting holds. A number must be above zero; a path counts from the configuration's folder.
_SERVICE = {
    "store": Path,
    "listen": str,
    "publish": str,
    "metrics": str,
    "heartbeat": float,
    "keep_alarms": int,
    "keep_readings": int,
    "checkpoint_every": int,
    "key": Path,
    "clients": list,
    "readers": list,
    "operators": list,
    "insecure": bool,
    "web": str,
    "web_users": Path,
    "web_certificate": Path,
    "web_key": Path,
    "web_hosts": tuple,
    "notify": tuple,
}
_MONITOR = {"window": int, "method": str, "false_alarm_rate": float, "adapt": bool, "prune": bool}
_STREAM = _MONITOR | {
    "model": Path,
    "max_gap": int,
    "stale_after": float,
    "feeders": list,
    "feed": str,
    "feed_key": Path,
    "topic": str,
    "time_field": str,
    "seq_field": str,
}
_WANTED = {
    Path: "a path in quotes",
    str: "text in quotes",
    float: "a number above zero",
    int: "a whole number above zero",
    list: "a list of paths",
    tuple: "a list of texts in quotes",
    dict: "a table",
    bool: "true or false",
}


def store_of(path: Path) -> Path:
    """The store that `load` would name, found without reading the models."""
    store = path.with_suffix(".sqlite")
    if path.suffix.lower() != ".toml":
        return store
    try:
        document = tomllib.loads(_text(path))
        return _checked({"store": document.get("store", store.name)}, _SERVICE, path.parent)["store"]
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def load(path: Path, **overrides: Any) -> Config:
    """Read a .toml configuration, or take any other file as the model of a single stream.

    `overrides` are settings from the command line. Those of a stream apply to every stream.
    """
    given = {name: value for name, value in overrides.items() if value is not None}
    for_streams = _checked({name: given.pop(name) for name in _STREAM if name in given}, _STREAM, Path())
    for_service = _checked(given, _SERVICE, Path())
    if path.suffix.lower() != ".toml":
        streams = {_name(path.stem): _stream({"model": path} | for_streams, {})}
        return _service(path, streams, for_service)
    try:
        document = tomllib.loads(_text(path))
        tables = _table("streams", document.pop("streams", {}))
        defaults = _table("defaults", document.pop("defaults", {}))
        settings = _checked(document, _SERVICE, path.parent)
        if not 1 <= len(tables) <= MAX_STREAMS:
            raise ValueError(f"it needs 1 to {MAX_STREAMS:,} tables like [streams.NAME], not {len(tables):,}")
        streams = _streams(tables, defaults, for_streams, path.parent)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return _service(path, streams, settings | for_service)


def _text(path: Path) -> str:
    """TOML is UTF-8, but Windows tools also write UTF-16, which its first two bytes give away."""
    data = path.read_bytes()
    try:
        text = data.decode("utf-16" if data[:2] in (codecs.BOM_LE, codecs.BOM_BE) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"line {line} is not UTF-8 text. Save the file again with the encoding UTF-8"
        ) from None
    if "\0" in text:
        raise ValueError("it is not UTF-8 text. Save the file again with the encoding UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _streams(
    tables: dict[str, Any], defaults: dict[str, Any], overrides: dict[str, Any], folder: Path
) -> dict[str, StreamConfig]:
    """A default that belongs to one kind of source goes to the streams that have such a feed."""
    streams = {}
    models: dict[Path, Model] = {}
    in_use = dict(_STREAM)
    common = _checked({name: defaults[name] for name in _STREAM if name in defaults}, _STREAM, folder)
    for name, table in tables.items():
        try:
            feed = (common | _table("it", table) | overrides).get("feed")
            kinds = source_for(feed).SETTINGS if isinstance(feed, str) else {}
            in_use |= kinds
            own = _checked({k: v for k, v in defaults.items() if k in kinds} | table, _STREAM | kinds, folder)
            streams[_name(name)] = _stream(common | own | overrides, models)
        except ValueError as error:
            raise ValueError(f"stream {quoted(name)}: {error}") from None
    _checked(defaults, in_use, folder)
    return streams


def _table(label: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{label} must be a table of settings")
    return value


def _checked(table: dict[str, Any], kinds: dict[str, type], folder: Path) -> dict[str, Any]:
    checked = {}
    for name, value in table.items():
        if name not in kinds:
            raise unknown("setting", name, list(kinds))
        kind: Any = kinds[name]
        if kind is Path and isinstance(value, str | Path):
            value = folder / value
        elif kind is list and isinstance(value, list) and all(isinstance(v, str | Path) for v in value):
            value = tuple(folder / item for item in value)
        elif kind is tuple and isinstance(value, list | tuple) and all(type(v) is str for v in value):
            value = tuple(value)
        elif kind is float and type(value) in (int, float) and 0 < value <= math.inf:
            value = float(value)
        elif (
            kind in (list, tuple, float) or type(value) is not kind or (kind is int and not 0 < value < 2**63)
        ):
            found = "" if name == "notify" else f", not {value!r}"  # its addresses hold secrets
            raise ValueError(f"{name} must be {_WANTED[kind]}{found}")
        checked[name] = value
    return checked


def _name(name: str) -> str:
    if not 0 < len(name) <= MAX_NAME or "/" in name or not name.isprintable():
        raise ValueError(f"a stream's name must be 1 to {MAX_NAME} printable characters other than /")
    return name


def _stream(settings: dict[str, Any], models: dict[Path, Model]) -> StreamConfig:
    if "model" not in settings:
        raise ValueError('it needs a model, as in model = "plant.json"')
    path = settings.pop("model")
    if path not in models:
        models[path] = Model.load(path)
    model = models[path]
    if "feed" not in settings and (stray := settings.keys() & {"topic", "feed_key"}):
        raise ValueError(f"{stray.pop()} has no meaning without a feed")
    monitor = {name: settings.pop(name) for name in _MONITOR if name in settings}
    settings.setdefault("stale_after", max(10 * model.dt, 10.0) if model.dt else 60.0)
    source = {name: settings.pop(name) for name in list(settings) if name not in _STREAM}
    stream = StreamConfig(model=model, monitor=monitor, source=source, **settings)
    return stream if stream.feed is None else replace(stream, model=source_for(stream.feed).model(stream))


def _service(path: Path, streams: dict[str, StreamConfig], settings: dict[str, Any]) -> Config:
    settings.setdefault("store", path.with_suffix(".sqlite"))
    settings.setdefault("checkpoint_every", max(50_000, 1000 * len(streams)))
    listen = settings.setdefault("listen", wire.ADDRESS)
    if (parts := security.split(listen)) is None:
        settings.setdefault("publish", f"{listen}.pub")
    else:
        host, port = parts
        settings.setdefault("publish", f"tcp://{host}:{'*' if port in ('*', '0') else int(port) + 1}")
    page = {
        name.removeprefix("web_"): settings.pop(name) for name in list(settings) if name.startswith("web_")
    }
    if "web" in settings:
        settings["web"] = WebSettings(
            address=settings["web"], insecure=settings.get("insecure", False), **page
        )
    config = Config(streams=streams, **settings)
    if not 0.01 <= config.heartbeat <= 3600:
        raise ValueError(f"heartbeat must be between 0.01 and 3600 seconds, not {config.heartbeat:g}")
    if len({stream.feed for stream in streams.values() if stream.feed}) > MAX_FEEDS:
        raise ValueError(f"a service reads at most {MAX_FEEDS} feeds; streams can share one by topic")
    _check_closed(config)
    return config


def _check_closed(config: Config) -> None:
    """Refuse to talk to other machines in the clear, unless told to."""
    flag = "--insecure (insecure = true)"
    admitted = config.clients or config.readers or config.operators
    admitted = admitted or tuple(key for stream in config.streams.values() for key in stream.feeders)
    if admitted and not config.key:
        raise ValueError("client keys need the service's own secret key too: --key (key = ...)")
    if config.key and not admitted:
        raise ValueError("with a key, the service admits only listed clients: --allow (clients = [...])")
    for address in (config.listen, config.publish):
        if not (security.is_local(address) or config.key or config.insecure):
            raise ValueError(
                f"{address} is not a loopback address. Make keys with `streamslds keys` and give --key and "
                f"--allow (key and clients), or admit anyone who can reach it with {flag}"
            )
    if config.metrics is not None:
        try:
            local = security.is_local(f"tcp://{config.metrics}")
        except ValueError:
            raise ValueError(f"metrics must be like 127.0.0.1:9570, not {quoted(config.metrics)}") from None
        if not (local or config.insecure):
            raise ValueError(
                f"metrics are plain HTTP, so {config.metrics}, which is not loopback, needs {flag}"
            )
    for name, stream in config.streams.items():
        if stream.feed_key and not config.key:
            raise ValueError(f"stream {quoted(name)}: feed_key needs the service's own secret key too")
        if stream.feed:
            try:
                source_for(stream.feed).check(stream, config.insecure)
            except ValueError as error:
                raise ValueError(f"stream {quoted(name)}: {error}") from None
