"""Importing this loads all that a service needs, compiled code included, so that a fork starts at once."""

from importlib import import_module

from streamslds import Monitor
from tests.service.harness import PLANT, readings

for module in ("service.server", "cli.serve"):
    import_module(f"streamslds.{module}")
monitor = Monitor(PLANT)
monitor.update_block(readings(300), times=range(300))
Monitor.from_bytes(monitor.to_bytes(), PLANT).flush()
