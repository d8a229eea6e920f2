"""Turning what a caller passes into checked float64 arrays and numbers."""

import math
import reprlib
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

# Squares and products of numbers up to this size stay far inside float64.
LARGEST = 1e100


def numbers(name: str, value: Any, *, missing: bool = False) -> Array:
    """Return a new float64 array. With `missing`, None and masked entries become NaN, which is allowed."""
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.where(np.ma.getmaskarray(value), None, value.data)  # type: ignore[call-overload]
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths") from None
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}: give seconds")
    if array.dtype.kind not in "fiub":
        array = np.array(value, dtype=object)
        for i, item in enumerate(array.flat):
            # NAType is that of pandas' missing value.
            if missing and (item is None or type(item).__name__ == "NAType"):
                array.flat[i] = math.nan
            elif not isinstance(item, Real | Decimal | np.bool_):
                raise ValueError(f"{name} must hold real numbers, not {reprlib.repr(item)}")
    try:
        array = array.astype(np.float64, order="C")
    except OverflowError:
        raise ValueError(f"{name} holds a number too large for float64") from None
    bad = np.abs(array) > LARGEST if missing else ~(np.abs(array) <= LARGEST)
    if bad.any():
        where = f" at {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} must be finite and at most {LARGEST:g} in size: {array[bad][0]}{where}")
    return array


def shaped(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return `value` as an array of this shape. None or a plain 0 stands for zeros."""
    array = numbers(name, 0 if value is None else value)
    if array.ndim == 0 and (array == 0 or math.prod(shape) == 1):
        return np.full(shape, float(array))
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, not {array.shape}")
    return array


def covariance(name: str, value: Any, size: int, *, definite: bool = False) -> Array:
    """Return a checked covariance matrix; a scalar is a multiple of I and a vector a diagonal.

    A singular one that was rounded, and so is not quite semidefinite, is made so.
    """
    array = numbers(name, value)
    if array.shape in ((), (size,)):
        array = np.eye(size) * array
    if array.shape != (size, size):
        raise ValueError(
            f"{name} must be a number, {size} variances or a matrix of shape {(size, size)}, "
            f"not of shape {array.shape}"
        )
    wanted = f"{name} must be positive {'definite' if definite else 'semidefinite'}"
    variances = np.diag(array)
    if variances.min() < 0 or (definite and variances.min() == 0):
        raise ValueError(f"{wanted}, but entry {variances.argmin()} of its diagonal is {variances.min():g}")
    # Judged as correlations, so that the verdict is the same in any units.
    scale = np.outer(np.sqrt(variances), np.sqrt(variances))
    if (np.abs(array - array.T) > 1e-8 * np.maximum(scale, np.abs(array))).any():
        raise ValueError(f"{name} must be symmetric")
    array = (array + array.T) / 2
    lowest = np.linalg.eigvalsh(array / np.where(scale > 0, scale, 1))[0]
    if (np.abs(array) > (1 + 1e-8) * scale).any():
        fault = "it implies a correlation above 1"
    elif lowest < (1e-14 if definite else -1e-9):
        fault = f"its correlation matrix has the eigenvalue {lowest:.3g}"
    else:
        return array
    if definite or (mended := _unrounded(array)) is None:
        raise ValueError(f"{wanted}, but {fault}")
    return mended


def _unrounded(matrix: Array) -> Array | None:
    """Return the nearest semidefinite matrix, if rounding to the digits shown explains why this is none."""
    size = np.abs(matrix)
    digits = np.array([len(Decimal(repr(x)).normalize().as_tuple().digits) for x in size.ravel().tolist()])
    first = np.floor(np.log10(np.where(size > 0, size, size.max()))).ravel()
    # Entries are taken to share their significant digits, from 3 to those of float32, or else their decimals.
    step = 10 ** (first + 1 - digits.max().clip(3, 7)) * (size > 0).ravel()
    if digits[size.argmax()] >= 3:
        step = step.clip(10 ** (first + 1 - digits)[size.ravel() > 0].min())
    error = step.reshape(matrix.shape) / 2
    deviations = np.sqrt(np.diag(matrix) + np.diag(error))
    if (size > 0)[deviations == 0].any():
        return None
    scale = np.outer(deviations, deviations)
    values, vectors = np.linalg.eigh(matrix / np.where(scale > 0, scale, 1))
    reach = (np.abs(vectors) * (error / np.where(scale > 0, scale, 1) @ np.abs(vectors))).sum(axis=0)
    if (values < -0.95 * reach - 1e-12).any():
        return None
    mended = vectors * values.clip(0) @ vectors.T * scale
    return (mended + mended.T) / 2


def root(matrix: Array) -> Array:
    """Return an upper triangular U with UᵀU equal to a covariance matrix, which may be singular."""
    scale = np.sqrt(np.diag(matrix))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(matrix / np.outer(safe, safe))
    return np.multiply(np.linalg.qr(np.sqrt(values.clip(0))[:, None] * vectors.T, mode="r"), scale)


def whole(name: str, value: Any, low: int, high: int) -> int:
    """Return a whole number that lies in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {reprlib.repr(value)}")
    if not low <= int(value) <= high:
        raise ValueError(f"{name} must be between {low} and {high}, not {value}")
    return int(value)


def positive(name: str, value: Any) -> float:
    """Return a finite number above zero."""
    if type(value) is float and 0 < value <= LARGEST:
        return value
    array = numbers(name, value)
    if array.ndim or array <= 0 or isinstance(value, bool):
        raise ValueError(f"{name} must be a positive number, not {reprlib.repr(value)}")
    return float(array)


def runs(mask: Mask) -> list[tuple[int, int]]:
    """Return the start and the stop of each run of true values.

    >>> runs(np.array([True, False, True, True]))
    [(0, 1), (2, 4)]
    """
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))
