"""The file of those who may sign in to the live page. It keeps a salted scrypt hash of each password."""

import hashlib
import hmac
import json
import os
import secrets
import unicodedata
from pathlib import Path
from typing import NamedTuple

from streamslds.formats.atomic import atomic_write
from streamslds.support.text import quoted

FORMAT = "streamslds-users"
VERSION = 1
MAX_NAME = 64  # characters
MIN_PASSWORD = 8


class User(NamedTuple):
    operate: bool  # may handle alarms, and not only look
    salt: bytes
    hash: bytes

    @classmethod
    def create(cls, password: str, *, operate: bool) -> "User":
        if len(password) < MIN_PASSWORD:
            raise ValueError(f"a password needs at least {MIN_PASSWORD} characters")
        salt = secrets.token_bytes(16)
        return cls(operate, salt, _hash(password, salt))

    def has_password(self, password: str) -> bool:
        return hmac.compare_digest(_hash(password, self.salt), self.hash)


def load(path: Path) -> dict[str, User]:
    try:
        document = json.loads(path.read_bytes())
        if document["format"] != FORMAT:
            raise ValueError(document["format"])
        if (version := document["version"]) == VERSION:
            return {
                name: User(user["operate"] is True, bytes.fromhex(user["salt"]), bytes.fromhex(user["hash"]))
                for name, user in document["users"].items()
            }
    except (ValueError, LookupError, TypeError, AttributeError):
        raise ValueError(f"{path} is not a file of users; `streamslds users FILE NAME` makes one") from None
    raise ValueError(f"{path} has format version {version!r}; this release reads {VERSION}")


def check_name(path: Path, name: str) -> None:
    """Raise ValueError unless `name` is in the file, or is fit to be added to it."""
    known = _load_if_there(path)
    if name in known:
        return
    # HTTP's Basic authentication ends the name at the first colon.
    if not 0 < len(name) <= MAX_NAME or ":" in name or not name.isprintable():
        raise ValueError(
            f"a user's name must be 1 to {MAX_NAME} printable characters other than :, not {quoted(name)}"
        )
    # A slip in a read-only user's name would otherwise add an operator, and leave the old password valid.
    for other in known:
        if _simplified(other) == _simplified(name):
            raise ValueError(f"{path} has the user {quoted(other)}, which {quoted(name)} is too much like")


def put(path: Path, name: str, *, password: str | None, operate: bool | None) -> User:
    """Add or change a user. What is None stays as it is, and a new user may operate by default."""
    check_name(path, name)
    known = _load_if_there(path)
    old = known.get(name)
    if operate is None:
        operate = True if old is None else old.operate
    if password is not None:
        known[name] = User.create(password, operate=operate)
    elif old is not None:
        known[name] = old._replace(operate=operate)
    else:
        raise ValueError(f"{path} has no user {quoted(name)}")
    save(path, known)
    return known[name]


def remove(path: Path, name: str) -> None:
    known = _load_if_there(path)
    if known.pop(name, None) is None:
        raise ValueError(f"{path} has no user {quoted(name)}")
    save(path, known)


def save(path: Path, users: dict[str, User]) -> None:
    """Write the file. A new one can be read only by its owner."""
    table = {
        name: {"operate": user.operate, "salt": user.salt.hex(), "hash": user.hash.hex()}
        for name, user in users.items()
    }
    is_new = not path.exists()
    with atomic_write(path) as file:
        if is_new:
            os.chmod(file.name, 0o600)
        json.dump({"format": FORMAT, "version": VERSION, "users": table}, file, indent=2)
        file.write("\n")


def _load_if_there(path: Path) -> dict[str, User]:
    return load(path) if path.exists() else {}


def _simplified(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def _hash(password: str, salt: bytes) -> bytes:
    """The cost, 32 MiB and about a tenth of a second, is part of the format."""
    return hashlib.scrypt(password.encode(), salt=salt, n=2**15, r=8, p=1, maxmem=2**26, dklen=32)
