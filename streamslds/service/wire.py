"""The messages on the service's sockets. docs/wire-format.md is their specification."""

import json
import reprlib
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgpack

VERSION = 1
ADDRESS = "tcp://127.0.0.1:5570"
KINDS = ("alarm", "filtered", "smoothed", "heartbeat", "action", "incident")
ACTIONS = ("acknowledge", "shelve", "unshelve", "accept", "comment")

MAX_MESSAGE = 2**20  # bytes
MAX_FRAME = 4 * MAX_MESSAGE  # up to here a message is refused with a reply; past it ZeroMQ hangs up
MAX_FRAMES = 9  # in a message, its body included
MAX_SAMPLES = 1000  # in one message
MAX_SESSION = 64  # characters
MAX_COMMENT = 1000  # characters
MAX_SHELF = 31 * 86_400  # seconds
MAX_ITEMS = 16384  # in one list or map: msgpack allocates what a header claims
PAGE = 256  # alarms in one reply, estimates in one publication

JSON = b"{"  # how a request in JSON begins, and no msgpack map does

# The fields of a filtered or smoothed message that are lists with an entry for each sample.
_PER_SAMPLE = ("index", "time", "score", "active", "probability", "cleaned", "expected", "expected_std")

Message = dict[str, Any]


def topic(kind: str, stream: str | None = None) -> bytes:
    """The topic of one stream's messages of a kind, or without a stream the prefix of them all."""
    return (f"{kind}/" if stream is None else f"{kind}/{stream}/").encode()


def message(kind: str, /, **fields: Any) -> Message:
    return {"v": VERSION, "type": kind, **fields}


class Publication(NamedTuple):
    """The two frames of a message on the PUB socket."""

    topic: bytes
    body: bytes


def publication(found: Message) -> Publication:
    return Publication(topic(found["type"], found["stream"]), msgpack.packb(found))


def request(body: bytes) -> Message:
    """Unpack bytes that nobody vouches for, as far as knowing that they are a map, or raise ValueError."""
    if len(body) > MAX_MESSAGE:
        raise ValueError(f"the message has {len(body):,} bytes; the limit is {MAX_MESSAGE:,}")
    if body[:1] == JSON:
        return _from_json(body)
    try:
        found = msgpack.unpackb(body, timestamp=1, max_array_len=MAX_ITEMS, max_map_len=MAX_ITEMS)
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"the message is not msgpack ({str(error)[:80] or type(error).__name__})") from None
    if type(found) is not dict:
        raise ValueError(f"a request must be a map, not {reprlib.repr(found)}")
    return found


def _from_json(body: bytes) -> Message:
    try:
        found = json.loads(body)
        msgpack.packb(found)  # what cannot be journalled, such as half of a surrogate pair, is refused here
    except (ValueError, RecursionError, OverflowError) as error:
        raise ValueError(f"the message cannot be read as JSON ({str(error)[:80]})") from None
    return found


def to_json(found: Message) -> str:
    """JSON has no infinity or NaN, so they become null."""
    try:
        return json.dumps(found, allow_nan=False)
    except ValueError:
        return json.dumps(json.loads(json.dumps(found), parse_constant=lambda name: None))


def error(request: Message, code: str, reason: str) -> Message:
    return message("error", code=code, reason=reason, **echo(request, "id", "stream", "session", "seq"))


def echo(request: Message, *fields: str) -> Message:
    """The fields by which a client knows its request again, if they are a number or short text."""
    values = ((field, request.get(field)) for field in fields)
    return {k: v for k, v in values if type(v) is int or (type(v) is str and len(v) <= 256)}


def wrong_version(found: Any) -> ValueError:
    return ValueError(f"v must be {VERSION}, the version of the wire format, not {reprlib.repr(found)}")


def unknown_field(found: Message, known: frozenset[str]) -> ValueError:
    name = next(key for key in found if key not in known)
    return ValueError(f"unknown field {reprlib.repr(name)}; the fields are {', '.join(sorted(known))}")


def count(found: Message, field: str) -> int:
    value = found.get(field)
    if type(value) is not int or not 0 <= value < 2**63:
        raise ValueError(f"{field} must be a whole number from 0 to 2**63 - 1, not {reprlib.repr(value)}")
    return value


def text(found: Message, field: str, longest: int) -> str | None:
    """Return an optional field of text, or raise ValueError."""
    value = found.get(field)
    if value is not None and not (type(value) is str and len(value) <= longest):
        raise ValueError(f"{field} must be text of at most {longest:,} characters")
    try:
        (value or "").encode()
    except UnicodeEncodeError:
        raise ValueError(f"{field} is not valid Unicode") from None
    return value


def by_sample(found: Message) -> Iterator[Message]:
    """Split a filtered or smoothed message into one dictionary a sample."""
    n = found["n"]
    m = found["m"]
    columns = [name for name in _PER_SAMPLE if name in found]
    for k, row in enumerate(struct.iter_unpack(f"<{2 * (n + m)}d", found["values"])):
        sample = {"type": found["type"], "stream": found["stream"]}
        sample |= {name: found[name][k] for name in columns}
        sample["x"] = list(row[:n])
        sample["u"] = list(row[n : n + m])
        sample["x_std"] = list(row[n + m : 2 * n + m])
        sample["u_std"] = list(row[2 * n + m :])
        yield sample
