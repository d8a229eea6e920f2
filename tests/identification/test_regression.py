"""The second moments on which the predictor is fitted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from streamslds.identification.log import Piece
from streamslds.identification.regression import gram


@pytest.mark.parametrize(("width", "lags"), [(1, 2), (3, 7), (2, 40)])
def test_the_moments_are_those_of_the_regressors_written_out(width, lags):
    rng = np.random.default_rng(lags)
    records = [rng.normal(2, 1, (rows, width)) for rows in (200, 60)]
    pieces = [Piece(0, lags, 90), Piece(0, 120, 200), Piece(1, 50, 51), Piece(1, 52, 60)]
    rows = np.array(
        [
            np.append(records[record][k - lags : k + 1][::-1], 1)
            for record, start, stop in pieces
            for k in range(start, stop)
        ]
    )
    assert_allclose(gram(records, pieces, lags), rows.T @ rows, rtol=1e-12)
