"""Tests that need pyspark, or Java too, skip without it unless STREAMSLDS_REQUIRE_SPARK is set."""

import os
import shutil
from importlib.util import find_spec

import pytest

REQUIRED = bool(os.environ.get("STREAMSLDS_REQUIRE_SPARK"))

if not REQUIRED and find_spec("pyspark") is None:
    collect_ignore_glob = ["test_*.py"]


@pytest.fixture(scope="session")
def java():
    if not (REQUIRED or os.environ.get("JAVA_HOME") or shutil.which("java")):
        pytest.skip("Spark needs Java")
