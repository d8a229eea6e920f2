import pytest
import zmq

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
def context():
    context = zmq.Context()
    context.linger = 0
    yield context
    context.destroy(0)
