import pytest

from tests.service.sources.certificates import identity
from tests.service.sources.threaded import Threaded


@pytest.fixture
def broker(make_broker):
    return make_broker()


@pytest.fixture
def serve(tmp_path):
    made = []

    def make(model, **streams):
        made.append(Threaded(tmp_path / f"service{len(made)}", model, streams))
        return made[-1].start()

    yield make
    for service in made:
        service.stop()


@pytest.fixture(scope="session")
def identities(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    made = {name: identity(folder, name) for name in ("server", "client", "stranger")}
    return made | {"expired": identity(folder, "expired", days=-1)}
