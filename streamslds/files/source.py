"""A file or a pipe as numbered lines of text."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import stat
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import chardet

from streamslds.support.text import listed, quoted

MAX_LINE = 1_000_000
MAX_EXPANSION = 200  # times its size that a compressed log may unpack to, once that is over `_ANY_EXPANSION`
UNDECODED = "\ufffd"
ENCODING_FIX = "Name the file's encoding, for example --encoding cp1252"
TOO_LONG = f"the line is over the limit of {MAX_LINE:,} characters"

Line = tuple[int, str]
Problems = dict[int, str]  # what is wrong with some rows, by their line or their place

_ANY_EXPANSION = 100_000_000
_BATCH = 1 << 19  # bytes
# Joined files carry a byte-order mark, or DOS's end mark, at each seam.
PADDING = " \ufeff\x1a"
_SELF_EVIDENT = ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
# A logger may send control characters, so only a zero byte is to count as a sign of binary data.
_CONTROLS_AS_SPACES = bytes.maketrans(bytes(range(1, 32)), b" " * 31)
_NOT_TEXT = (
    (b"PK\x03\x04", "a workbook or a zip archive"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook"),
    (b"PAR1", "a Parquet file"),
    (b"\x89HDF", "an HDF5 file"),
    (b"MATLAB 5", "a MATLAB file"),
    (b"TDSm", "a TDMS file"),
    (b'"TOB', "a Campbell binary table"),
)


class Batch(NamedTuple):
    """Lines that follow each other, blank ones too: the number of the first, how many, and their text."""

    first: int
    size: int
    text: str

    def filled(self) -> Iterator[Line]:
        """Yield the lines that are not blank, without their outer spaces."""
        for number, line in enumerate(self.text.split("\n"), self.first):
            text = line.strip(PADDING) if len(line) < MAX_LINE else line
            if text.strip():
                yield number, text


class Source:
    """The lines of a log.

    A file can be read again and again. A `live` source, such as a pipe, is read once and never waits for
    more than the line asked for; what `preview` has shown comes again.

    Attributes:
        size: The bytes of a file as it is stored, or 0.
    """

    def __init__(self, raw: Any, encoding: str | None) -> None:
        self.live = is_live(raw)
        self._raw = raw
        self.size = 0
        if not self.live:
            self.size = raw.seek(0, os.SEEK_END)
            raw.seek(0)
        self._data, self._packing = _unpacked(raw, self.live)
        with self._undamaged():
            self._encoding = _encoding(self._data.peek(64)[:64], encoding)
        self._previewed: list[str] = []
        self._rest = self._pieces()

    def preview(self) -> Iterator[Line]:
        """Yield the lines that are not blank from the start, without using them up."""
        return (line for batch in _batches(self.pieces(keep=True)) for line in batch.filled())

    def batches(self) -> Iterator[Batch]:
        """Yield every line. One that is too long is cut soon after `MAX_LINE`, for its reader to refuse."""
        return _batches(self.pieces())

    def pieces(self, *, keep: bool = False) -> Iterator[str]:
        """Yield the text from the start, in pieces that end anywhere. With `keep`, none is used up."""
        if not self.live:
            self._data.seek(0)
        yield from list(self._previewed)
        for piece in self._rest if self.live else self._pieces():
            if keep and self.live:
                self._previewed.append(piece)
            yield piece

    def progress(self) -> float | None:
        """Return the share of a file that has been read, or None for a live source."""
        return self._raw.tell() / self.size if self.size else None

    def _pieces(self) -> Iterator[str]:
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(self._encoding)("replace"), True)
        read = self._data.read1 if self.live else self._data.read
        total = 0
        with self._undamaged():
            while data := read(_BATCH):
                total += len(data)
                if self._packing and not self.live:
                    check_expansion(total, self.size)
                yield decoder.decode(data)
        yield decoder.decode(b"", True)

    @contextmanager
    def _undamaged(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            if not self._packing or getattr(error, "errno", None):
                raise
            raise ValueError(f"the {self._packing} data is damaged ({error})") from error


def is_live(raw: Any) -> bool:
    """Tell whether a stream can be read only once. On Windows a pipe claims that it can seek."""
    try:
        regular = stat.S_ISREG(os.fstat(raw.fileno()).st_mode)
    except OSError:  # it is in memory
        regular = True
    return not (regular and raw.seekable()) or raw.tell() > 0


def check_length(text: str) -> None:
    """Refuse a line that `Source` had to cut."""
    if len(text) >= MAX_LINE:
        raise ValueError(TOO_LONG)


def check_expansion(unpacked: int, packed: int) -> None:
    """Refuse a file that unpacks to far more than any log does."""
    if unpacked > max(_ANY_EXPANSION, MAX_EXPANSION * packed):
        raise ValueError(
            f"it unpacks to over {MAX_EXPANSION} times its size, which is the limit. Unpack it first"
        )


def _batches(pieces: Iterable[str]) -> Iterator[Batch]:
    """Regroup pieces of text into whole lines."""
    number = 1
    rest = ""  # the beginning of a line whose end has not come yet
    skipping = False  # whether the remainder of a line that was too long is being dropped
    for piece in pieces:
        if skipping:
            _, newline, piece = piece.partition("\n")
            skipping = not newline
        text, newline, rest = (rest + piece).rpartition("\n")
        if len(rest) >= MAX_LINE:
            text += newline + rest
            rest = ""
            skipping = True
        elif not newline:
            continue
        batch = Batch(number, text.count("\n") + 1, text)
        yield batch
        number += batch.size
    if rest:
        yield Batch(number, 1, rest)


def _unpacked(raw: Any, live: bool) -> tuple[Any, str | None]:
    """Return the stream of a file's content, and the name of its compression if it has one."""
    start = raw.peek(10)
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=raw, mode="rb"), "gzip"
    if start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
        return bz2.BZ2File(raw), "bzip2"
    if start.startswith(b"\xfd7zXZ\x00"):
        return lzma.LZMAFile(raw), "xz"
    if not start.startswith(b"PK\x03\x04") or live:
        return raw, None
    try:
        archive = zipfile.ZipFile(raw)
        names = [name for name in archive.namelist() if not (name.endswith("/") or "__MACOSX/" in name)]
        if len(names) != 1:
            raise ValueError(f"this zip archive holds {listed(names, 3)}, not one log. Unpack it first")
        return archive.open(names[0]), "zip"
    except (zipfile.BadZipFile, RuntimeError) as error:
        raise ValueError(
            f"this workbook or zip archive cannot be opened ({error}). Export the log as CSV"
        ) from None


def _encoding(start: bytes, given: str | None) -> str:
    """Return the encoding of a file that begins with these bytes, and refuse one that is not text."""
    for mark, kind in _NOT_TEXT:
        if start.startswith(mark):
            raise ValueError(f"this is {kind}, not text. Export the log as CSV")
    usual = given or "utf-8"
    # Code pages are left out, for a few names cannot tell them apart. So are the rows, which may be bad.
    first_line = start.partition(b"\n")[0].translate(_CONTROLS_AS_SPACES)
    try:
        encoding = chardet.detect(
            first_line,
            include_encodings=(*_SELF_EVIDENT, usual),
            no_match_encoding=usual,
            empty_input_encoding=usual,
        )["encoding"]
    except ValueError:
        raise ValueError(f"--encoding {quoted(usual)} is not a known text encoding") from None
    if encoding is None:
        raise ValueError("this is binary data, not text. Export the log as CSV")
    return encoding
