"""Quality flags in columns. What their numbers mean is learned from all the like flags of a log."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import NDArray

from streamslds.feed.quality import is_good, says_bad
from streamslds.files.cells.names import QUALITY_WORDS, bare
from streamslds.files.cells.numbers import is_missing

_COUNTED = 1000  # different flags
_OPC_GOOD = (192, 216)  # plain, and with a local override
_PROFIBUS_GOOD = 128  # as WinCC has it


class Flags:
    """Tells the good flags from the bad.

    A word speaks for itself. Numbers are OPC DA qualities if 192 is among them, and OPC UA status codes
    if large. In any other scheme 1 is good under a name such as Valid, and elsewhere the commonest code.
    """

    def __init__(self, bad_words: Collection[str] = ()) -> None:
        self._bad_words = {word.strip().casefold() for word in bad_words}
        self._counts: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def learn(self, name: str, cells: Sequence[str]) -> None:
        """Count some flags of the column `name`."""
        counts = self._counts[_scheme(name)]
        for flag, count in Counter(cells).items():
            if flag in counts or len(counts) < _COUNTED:
                counts[flag] += count

    def bad(self, name: str, cells: Sequence[str]) -> NDArray[np.bool_]:
        """Tell which cells of the column `name` mark their value as not to be used."""
        bad = {flag for flag in set(cells) if not is_missing(flag) and not self._is_good(flag, name)}
        return np.fromiter(map(bad.__contains__, cells), bool, len(cells))

    def doubtful(self) -> list[str]:
        """Return the words that were taken for good although they differ, and none is known."""
        for counts in self._counts.values():
            words = [flag for flag in counts if not is_missing(flag) and code_of(flag) is None]
            unknown = all(is_good(word) is None and not self._is_named_bad(word) for word in words)
            if len(words) > 1 and unknown:
                return words
        return []

    def _is_named_bad(self, flag: str) -> bool:
        return flag.strip().casefold() in self._bad_words

    def _is_good(self, flag: str, name: str) -> bool:
        code = code_of(flag)
        counts = self._counts[_scheme(name)]
        if code is None and self._is_named_bad(flag):
            return False
        if code is None or says_bad(name):
            verdict = is_good(flag if code is None else code, name)
            # Where the others say Good, as OPC does, a word such as Last Known Value is one for bad.
            return not any(map(_says_good, counts)) if verdict is None else verdict
        if not 0 <= code < 2**16:
            return code % 2**32 < 2**30
        codes = [each for text in counts if (each := code_of(text)) is not None]
        codes = [each for each in codes if 0 <= each < 2**16]
        if name.lower().endswith(("valid", "validity", "good", "ok")) and code < _PROFIBUS_GOOD:
            return code == 1
        if _PROFIBUS_GOOD in codes:
            return code & 0x80 == 0x80
        if any(each in _OPC_GOOD for each in codes):
            return code < 256 and code & 0xC0 == 0xC0
        usual = next((text for text, _ in counts.most_common(1)), flag)
        return code == (code_of(usual) or 0)


def _scheme(name: str) -> str:
    """The flags of all tags share their codes, but a row's Quality and its OPCQuality need not."""
    return bare(name) if bare(name) in QUALITY_WORDS else ""


def code_of(flag: str) -> int | None:
    """Return a flag's number, or None if it is a word."""
    match = re.fullmatch(r"(?:0x|16#)([\da-f]{1,8})|(-?\d{1,10})(?:[.,]0*)?", flag.strip().lower())
    return None if match is None else int(match[1], 16) if match[1] else int(match[2])


def are_qualities(cells: Sequence[str]) -> bool:
    """Tell whether cells can only be quality flags: words such as Good and Bad, or the codes of OPC."""
    flags = {cell.strip().lower() for cell in cells if not is_missing(cell)}
    codes = {code_of(flag) for flag in flags}
    if codes == {None}:
        spoken = any(re.search(r"(?:\b|status)(?:good|bad|uncertain|gut|schlecht)", flag) for flag in flags)
        return spoken and all(is_good(flag) is not None for flag in flags if len(flag) > 1)
    numbers = {code for code in codes if code is not None}
    opc_da = not numbers.isdisjoint((*_OPC_GOOD, _PROFIBUS_GOOD)) and all(code % 4 == 0 for code in numbers)
    opc_ua = any(code % 2**32 >= 2**30 for code in numbers) and all(code % 2**16 == 0 for code in numbers)
    return None not in codes and (opc_da or opc_ua)


def may_be_flags(cells: Sequence[str]) -> bool:
    """Tell whether cells are a few whole numbers, or words that say good or bad."""
    flags = {cell for cell in cells if not is_missing(cell)}
    told = all(code_of(flag) is not None or is_good(flag) is not None for flag in flags)
    return len(flags) <= 12 and (told or any(map(_says_good, flags)))


def _says_good(flag: str) -> bool:
    return flag.strip().lower().startswith("good")
