"""The samples that a store of version 2 kept for trends, in the layout of version 3."""

from typing import Any

import numpy as np


def widened(rows: list[Any]) -> list[Any]:
    """Append the expected readings, their deviations and the attacks to each row. All are unknown."""
    first, data, sensors, inputs = rows
    table = np.frombuffer(data, "<f8").reshape(-1, 1 + 2 * len(sensors) + len(inputs))
    unknown = np.full((len(table), 2 * len(sensors) + len(inputs)), np.nan)
    return [first, np.hstack([table, unknown]).astype("<f8").tobytes(), sensors, inputs]
