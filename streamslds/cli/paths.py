"""Refusing, before any work is done, to write where it would fail or do harm."""

from collections.abc import Iterable
from pathlib import Path


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str]) -> None:
    """Raise ValueError if an output is in no folder, or would replace an input or another output."""
    used = {Path(path).resolve() for path in inputs if path != "-"}
    for output in outputs:
        if output is None or output == "-":
            continue
        path = Path(output).resolve()
        if path.is_dir():
            raise ValueError(f"cannot write {output}: it is a folder")
        if not path.parent.is_dir():
            raise ValueError(f"cannot write {output}: there is no folder {Path(output).parent}")
        if path in used and (path.is_file() or not path.exists()):
            raise ValueError(f"cannot write {output}: this command already uses that file")
        used.add(path)
