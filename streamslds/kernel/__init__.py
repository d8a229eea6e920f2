"""The one smoothing pass that every estimator uses: `passes` has the mathematics, `window` the data."""
