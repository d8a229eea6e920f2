"""The model file: versioned JSON that a person can write."""

import json
import os
from typing import Any

import numpy as np

from streamslds.model.calibration import Calibration
from streamslds.model.continuous import Dynamics
from streamslds.model.names import unknown

FORMAT = "streamslds-model"
VERSION = 3
MAX_BYTES = 256 * 2**20

FIELDS = (
    *("dt", "states", "sensors", "inputs", "commands"),
    *("A", "B", "C", "D", "Q", "R", "S", "x0", "P0"),
    *("B_command", "D_command", "x_offset", "y_offset", "calibration"),
    *("kinds", "continuous", "channels"),
)
_REQUIRED = ("A", "C", "Q", "R")
_SHORTHANDS = ("sensor_attacks", "actuator_attacks")


def plain(fields: dict[str, Any]) -> dict[str, Any]:
    """Return a model's fields as JSON values, without those that may be left out.

    The fingerprint in every checkpoint is a digest of this, so it must not change for a given model.
    """
    values: dict[str, Any] = {}
    for name, value in fields.items():
        if isinstance(value, Calibration):
            values[name] = value.to_dict()
        elif isinstance(value, Dynamics):
            values[name] = {key: a.tolist() for key, a in value._asdict().items() if a.any()}
        elif name in ("kinds", "channels") and value:
            values[name] = {channel: entry.to_dict() for channel, entry in value.items()}
        elif not isinstance(value, np.ndarray):
            if value:
                values[name] = value
        elif name in ("Q", "R", "P0"):
            diagonal = np.diag(value)
            values[name] = (diagonal if np.array_equal(np.diag(diagonal), value) else value).tolist()
        elif value.any() or name in _REQUIRED:
            values[name] = value.tolist()
    # Inputs that act on nothing still need a matrix to say how many they are.
    for B, D in (("B", "D"), ("B_command", "D_command")):
        if fields[B].size and B not in values and D not in values:
            values[B] = fields[B].tolist()
    return values


def dumps(fields: dict[str, Any]) -> str:
    """Lay a model out in the lowest version that holds it, with a key or a matrix's row to a line."""
    lines, values = [], plain(fields)
    for name, value in ({"format": FORMAT, "version": _lowest_version(values)} | values).items():
        if isinstance(value, list) and isinstance(value[0], list):
            text = "[\n    " + ",\n    ".join(map(json.dumps, value)) + "\n  ]"
        else:
            text = json.dumps(value, allow_nan=False)
        lines.append(f'  "{name}": {text}')
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _lowest_version(values: dict[str, Any]) -> int:
    """Return the first version of the model file that could hold these values."""
    calibration = values.get("calibration", {}).get("version", 1)
    saturates = any(kind.keys() & {"floor", "ceiling"} for kind in values.get("kinds", {}).values())
    if "channels" in values or saturates or calibration > 2:
        return 3
    return 2 if "kinds" in values or "continuous" in values or calibration > 1 else 1


def read(path: str | os.PathLike[str]) -> bytes:
    """Return a file's bytes, refusing one that is too large to be a model."""
    with open(path, "rb") as file:
        if os.fstat(file.fileno()).st_size > MAX_BYTES or len(data := file.read(MAX_BYTES + 1)) > MAX_BYTES:
            raise ValueError(f"a model file may have at most {MAX_BYTES >> 20} MiB")
    return data


def loads(text: str | bytes) -> tuple[dict[str, Any], dict[str, list[str] | None]]:
    """Return the arguments of `Model`, and the attack inputs to add (None for all)."""
    try:
        values = json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text, object_pairs_hook=_once)
    except UnicodeDecodeError:
        raise ValueError("not a model file: it is not UTF-8 or UTF-16 text") from None
    except json.JSONDecodeError as error:
        if error.doc.lstrip()[:1] not in ("{", "["):
            raise ValueError("not a model file: a model is JSON, as `streamslds fit` writes it") from None
        raise ValueError(f"not valid JSON: {error}") from None
    except RecursionError:
        raise ValueError("not a model file: it is nested too deeply") from None
    if not isinstance(values, dict) or values.pop("format", None) != FORMAT:
        raise ValueError(f'not a model file: it needs "format": "{FORMAT}" and "version": {VERSION}')
    version = values.pop("version", None)
    if type(version) not in (int, float) or version < 1 or version % 1:
        raise ValueError(f'the model file needs "version": {VERSION}')
    if version > VERSION:
        raise ValueError(
            f"the model file has version {version}; upgrade streamslds, which reads up to {VERSION}"
        )
    for name in values:
        if name not in FIELDS + _SHORTHANDS:
            raise unknown("key", name, FIELDS + _SHORTHANDS)
    if absent := [name for name in _REQUIRED if name not in values]:
        raise ValueError(f"the model file lacks {', '.join(absent)}")
    if values.get("calibration") is not None:
        values["calibration"] = Calibration.from_dict(values["calibration"])
    attacks: dict[str, list[str] | None] = {}
    for name in _SHORTHANDS:
        wanted = values.pop(name, False)
        if not isinstance(wanted, bool | list):
            raise ValueError(f"{name} must be true, false or a list of names")
        if wanted:
            attacks[name] = None if wanted is True else wanted
    return values, attacks


def _once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in pairs:
        if name in values:
            raise ValueError(f"the key {name!r} stands twice")
        values[name] = value
    return values
