"""A column of text, held by Arrow so that a whole column is searched or converted in one call."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray


class Texts(Sequence[str]):
    """A sequence of strings. They become Python objects only when they are asked for.

    Attributes:
        array: The Arrow array that holds them.
    """

    def __init__(self, array: pa.Array) -> None:
        self.array = array

    @classmethod
    def of(cls, strings: Sequence[str]) -> "Texts":
        """Return any sequence of strings as `Texts`."""
        if isinstance(strings, Texts):
            return strings
        # JSON can spell half of a surrogate pair, which UTF-8 cannot hold.
        return cls(pa.array([string.encode(errors="replace") for string in strings], pa.string()))

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, place: Any) -> Any:
        return self.array[place].to_pylist() if isinstance(place, slice) else self.array[place].as_py()

    def __iter__(self) -> Iterator[str]:
        return iter(self.array.to_pylist())

    def where(self, mask: NDArray[np.bool_]) -> "Texts":
        """Return the strings at which the mask is true."""
        return self if mask.all() else Texts(self.array.filter(mask))

    def stripped(self) -> "Texts":
        """Return the strings without their outer white space."""
        return Texts(pc.utf8_trim_whitespace(self.array))

    def at_least(self, length: int) -> NDArray[np.bool_]:
        """Tell which strings have so many characters or more."""
        if self.array.nbytes < length:
            return np.zeros(len(self), bool)
        return pc.utf8_length(self.array).to_numpy() >= length

    def matches(self, pattern: str) -> NDArray[np.bool_]:
        """Tell in which strings a regular expression is found. The syntax is that of RE2."""
        return pc.match_substring_regex(self.array, pattern).to_numpy(zero_copy_only=False)

    def may_contain(self, characters: str) -> bool:
        """Tell quickly whether some string may have one of these characters. False is certain."""
        buffer = self.array.buffers()[-1]
        data = b"" if buffer is None else buffer.to_pybytes()
        return any(character.encode() in data for character in characters)

    def equal(self, string: str) -> NDArray[np.bool_]:
        """Tell which strings are this one."""
        return pc.equal(self.array, pa.scalar(string, pa.string())).to_numpy(zero_copy_only=False)

    def among(self, strings: Sequence[str]) -> NDArray[np.bool_]:
        """Tell which strings are one of these."""
        return pc.is_in(self.array, Texts.of(strings).array).to_numpy(zero_copy_only=False)

    def distinct(self) -> tuple[list[str], NDArray[np.int32]]:
        """Return the different strings in order of appearance, and each string's position among them."""
        encoded = self.array.dictionary_encode()
        return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
