"""Tests that need Mosquitto skip without it unless STREAMSLDS_REQUIRE_BROKER is set."""

import os

import pytest
import zmq

from benchmarks import mosquitto
from tests.service.harness import Service


@pytest.fixture
def make_service(tmp_path):
    made = []

    def make(*arguments, **settings):
        made.append(Service(tmp_path / f"s{len(made)}", *arguments, **settings))
        return made[-1]

    yield make
    for service in made:
        service.kill()


@pytest.fixture
def needs_broker():
    if mosquitto.PROGRAM is None:
        (pytest.fail if os.environ.get("STREAMSLDS_REQUIRE_BROKER") else pytest.skip)("needs mosquitto")


@pytest.fixture
def make_broker(tmp_path, needs_broker):
    made = []

    def make(*settings):
        made.append(mosquitto.Broker(tmp_path / f"broker{len(made)}", *settings))
        return made[-1].start()

    yield make
    for broker in made:
        broker.kill()


@pytest.fixture
def context():
    context = zmq.Context()
    context.linger = 0
    yield context
    context.destroy(0)
