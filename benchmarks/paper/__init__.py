"""The paper's experiments, rerun and drawn: `python -m benchmarks.paper`."""
