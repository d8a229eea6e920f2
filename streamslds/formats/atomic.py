"""Writing a file so that readers see all of it or none of it."""

import io
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[TextIO]:
    """Yield a UTF-8 text file that takes the place of `path` only if the block ends without an error.

    An OSError from writing, such as that of a full disk, names `path`.
    """
    if Path(path).exists() and not Path(path).is_file():
        # A pipe or a device cannot be replaced, and a folder fails here with the right message.
        with _open_text(path, "w", shown_as=path) as file:
            yield file
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with _open_text(draft, "x", shown_as=path) as file:
            with _errors_naming(path):
                if target.exists():
                    shutil.copymode(target, draft)
            yield file
            with _errors_naming(path):
                file.flush()
                os.fsync(file.fileno())
        with _errors_naming(path):
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


class _NamedFile(io.FileIO):
    """A file whose errors name it. The system's own errors from a write name no file."""

    def __init__(self, path: str | os.PathLike[str], mode: str, shown_as: str | os.PathLike[str]) -> None:
        self._shown_as = shown_as
        with _errors_naming(shown_as):
            super().__init__(path, mode)

    def write(self, data: Any) -> int:
        with _errors_naming(self._shown_as):
            return super().write(data)


def _open_text(path: str | os.PathLike[str], mode: str, *, shown_as: str | os.PathLike[str]) -> TextIO:
    return io.TextIOWrapper(io.BufferedWriter(_NamedFile(path, mode, shown_as)), "utf-8", newline="")


@contextmanager
def _errors_naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
