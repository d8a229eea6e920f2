"""Checking and looking up the names of channels."""

import reprlib
from collections import Counter
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

_MATRICES = {"inputs": "B or D", "commands": "B_command or D_command, as B and D are for unknown inputs"}


def channel_names(kind: str, given: Iterable[str] | None, count: int, prefix: str) -> tuple[str, ...]:
    """Return `count` distinct names: those given, or `prefix` numbered from 0."""
    if given is None:
        return tuple(f"{prefix}{i}" for i in range(count))
    if isinstance(given, str | bytes | set | frozenset) or not isinstance(given, Iterable):
        raise ValueError(f"{kind} must be a list of names, not {reprlib.repr(given)}")
    names = tuple(given)
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"each name in {kind} must be text that is not blank, not {reprlib.repr(name)}")
    if names and not count and kind in _MATRICES:
        raise ValueError(f"{kind} are named, but no matrix has a column for them: give {_MATRICES[kind]}")
    if len(names) != count:
        raise ValueError(f"{kind} has {len(names)} names, but the matrices have {count} {kind}")
    for name, times in Counter(names).items():
        if times > 1:
            raise ValueError(f"{kind} has the name {name!r} {times} times")
    return tuple(str(name) for name in names)


def unknown(kind: str, name: object, known: Sequence[str]) -> ValueError:
    """Return the error for a name that is not among `known`, with the likeliest one meant."""
    folded = {choice.casefold(): choice for choice in known}
    close = [folded[match] for match in get_close_matches(str(name)[:200].casefold(), folded, n=1)]
    shown = ", ".join(map(repr, known[:12])) + (", ..." if len(known) > 12 else "")
    hint = f"did you mean {close[0]!r}?" if close else f"the choices are: {shown or 'none'}"
    return ValueError(f"unknown {kind} {reprlib.repr(name)}; {hint}")


def positions(kind: str, wanted: Iterable[str] | None, known: Sequence[str]) -> list[int]:
    """Return where the wanted names stand in `known`; None means all of them."""
    if wanted is None:
        return list(range(len(known)))
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)
    return [known.index(name) for name in names]
