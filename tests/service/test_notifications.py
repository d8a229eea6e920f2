"""Notifications, sent to a receiver of the test's own."""

import json
import logging
import re
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from streamslds.service import Operator, Producer
from streamslds.service.notifications.notice import notice_of
from streamslds.service.notifications.receiver import Receiver
from tests.service.harness import PATIENCE, PLANT, readings, until
from tests.service.web.plant import fetch

SECRET = "hunter2hunter2"
Y = readings(400)  # an attack from sample 40 to 60 of every hundred
ONE_TO_THREE = [f"{n} {state}" for n in (1, 2, 3) for state in ("opened", "ended")]


class Hook:
    """A web hook. It answers with `status` once `may_answer` is set, and keeps what it has `taken`."""

    def __init__(self):
        self.status, self.asked, self.taken = 200, [], []
        self.may_answer = threading.Event()
        self.may_answer.set()
        hook = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                notice = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
                hook.asked.append(notice)
                hook.may_answer.wait(PATIENCE)
                status = hook.status
                if status == 200:
                    hook.taken.append(notice)
                self.send_response(status)
                self.end_headers()
                self.wfile.write(self.path.encode())  # as a server's page of error may

            def log_message(self, *arguments):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.server.handle_error = lambda *_: None  # the service may have been killed
        self.place = f"127.0.0.1:{self.server.server_port}"
        self.address = f"json://me:{SECRET}@{self.place}/hook/{SECRET}?+Token={SECRET}"
        threading.Thread(target=self.server.serve_forever, args=(0.01,), daemon=True).start()

    def stories(self, count):
        """Wait for so many notices, and give each as its incident and state."""
        until(lambda: len(self.taken) >= count)
        return [" ".join(notice["title"].split()[2:4]) for notice in self.taken]


@pytest.fixture
def make_hook():
    made = []

    def make():
        made.append(Hook())
        return made[-1]

    yield make
    for hook in made:
        hook.may_answer.set()
        hook.server.shutdown()
        hook.server.server_close()


@pytest.fixture
def hook(make_hook):
    return make_hook()


def feed(service, start, stop):
    with Producer(service.address) as producer:
        producer.send_many(Y[start:stop], times=[1.7e9 + k for k in range(start, stop)])


def settled(service):
    until(lambda: not any(each["waiting"] for each in service.status()["notifications"]))


def test_one_notice_when_an_incident_opens_and_one_when_it_ends(make_service, hook):
    service = make_service(notify=[hook.address]).start()
    feed(service, 0, 300)
    assert hook.stories(6) == ONE_TO_THREE
    opened, ended = hook.taken[:2]
    assert (opened["title"], opened["type"], ended["type"]) == (
        "a: incident 1 opened (attack)",
        "failure",
        "success",
    )
    assert f"Suspects: {PLANT.inputs[0]}\nStart: 2023-11-14 22:14:00Z" in opened["message"]
    assert "End: 2023-11-14 22:14:2" in ended["message"]

    assert service.stop() == 0
    feed(service.start(), 300, 400)
    assert hook.stories(8) == [*ONE_TO_THREE, "4 opened", "4 ended"]


def test_neither_an_outage_nor_a_kill_loses_a_notice_or_shows_a_secret(make_service, hook):
    service = make_service(notify=[hook.address], metrics="127.0.0.1:*").start()
    feed(service, 0, 100)
    settled(service)
    hook.status = 503
    feed(service, 100, 300)
    (state,) = until(lambda: [each for each in service.status()["notifications"] if each["failure"]])
    assert state == {
        "receiver": "address 1 (json://)",
        "waiting": 4,
        "failure": "it answered with status 503",
    }
    metrics = fetch(re.search(r"metrics on (\S+)", service.log)[1]).body.decode()
    assert 'streamslds_notifications_waiting{receiver="address 1 (json://)"} 4.0' in metrics
    assert service.log.count("notifications wait for address 1 (json://)") == 1
    service.kill()
    assert not any(
        SECRET.encode() in path.read_bytes() for path in service.folder.iterdir() if path != service.config
    )

    service.start()
    until(lambda: "notifications wait" in service.log)
    hook.status = 200
    assert hook.stories(6) == ONE_TO_THREE
    until(lambda: "notifications reach address 1 (json://) again" in service.log)


def test_a_receiver_that_hangs_holds_up_no_sample_no_other_receiver_and_no_stop(make_service, make_hook):
    hanging, quick = make_hook(), make_hook()
    hanging.may_answer.clear()
    service = make_service(notify=[hanging.address, quick.address]).start()
    feed(service, 0, 50)
    until(lambda: hanging.asked)
    feed(service, 50, 300)
    assert quick.stories(6) == ONE_TO_THREE
    assert service.stop() == 0
    assert len(hanging.asked) == 1 and not hanging.taken

    hanging.may_answer.set()  # it takes the first notice, but the service never hears so
    hanging.stories(1)
    service.start()
    assert hanging.stories(7) == ["1 opened", *ONE_TO_THREE]
    assert len(quick.taken) == 6


def test_a_shelved_incident_is_not_sent(make_service, hook):
    hook.status = 503
    service = make_service(notify=[hook.address]).start()
    feed(service, 0, 50)
    until(lambda: service.status()["notifications"][0]["failure"])
    with Operator(service.address) as operator:
        operator.shelve(stream="a", incident=1, seconds=3600)
    settled(service)
    hook.status = 200
    feed(service, 50, 100)
    with Producer(service.address) as producer:  # the same attack again, under the shelf, and then another
        producer.send_many(Y[:200], times=[1.7e9 + 100 + k for k in range(200)])
    assert hook.stories(2) == ["3 opened", "3 ended"]


def test_a_corrected_address_gets_what_was_missed_and_an_added_one_only_news(make_service, make_hook):
    wrong, right, added = make_hook(), make_hook(), make_hook()
    wrong.status = 401
    service = make_service(notify=[wrong.address]).start()
    feed(service, 0, 100)
    service.configure(["a"], notify=[right.address])
    assert "not reloaded" not in service.reload()
    right.stories(2)
    service.configure(["a"], notify=[added.address, right.address])
    service.reload()
    feed(service, 100, 300)
    assert right.stories(6) == ONE_TO_THREE
    assert added.stories(4) == ONE_TO_THREE[2:]


@pytest.mark.parametrize(
    ("notify", "reason"),
    [
        (f"json://127.0.0.1/{SECRET}", "notify must be a list of texts"),
        ([f"json://127.0.0.1/{SECRET}", 7], "notify must be a list of texts"),
        (["json://127.0.0.1", f"jsno://127.0.0.1/{SECRET}"], "Apprise cannot use address 2"),
        ([SECRET], "Apprise cannot use address 1"),
        ([f"json://hook.invalid/{SECRET}"], "address 1 is not a loopback address"),
    ],
)
def test_a_wrong_address_is_refused_without_being_shown(make_service, notify, reason):
    refusal = make_service(notify=notify).refusal()
    assert reason in refusal and SECRET not in refusal


def notice(name):
    change = {"id": 1, "stream": name, "state": "opened", "kind": "attack", "start": 5, "start_time": None}
    return notice_of(change | {"title": f"attack on {name}", "summary": "It reads high.", "suspects": [name]})


def send(address, name="level"):
    return Receiver(address, 1, salt="", insecure=False).send(notice(name)).result(PATIENCE)


def test_no_library_logs_a_secret(hook, caplog):
    caplog.set_level(1)
    hook.status = 401
    assert send(hook.address) == "it answered with status 401"
    logging.getLogger("streamslds").debug("the log is heard")
    assert "the log is heard" in caplog.text and SECRET not in caplog.text


def test_a_slow_answer_counts(hook):
    """Apprise by itself gives up after four seconds."""
    hook.may_answer.clear()
    outcome = Receiver(hook.address, 1, salt="", insecure=False).send(notice("level"))
    until(lambda: hook.asked)
    time.sleep(4.5)
    hook.may_answer.set()
    assert outcome.result(PATIENCE) is None


def test_names_stay_text(hook):
    name = "<b>[x](y)</b> @channel :fire:\r\nBcc: \\n"
    for address in ("json://{}", "json://{}?format=html", "json://{}?format=markdown", "mmost://{}/token"):
        assert send(address.format(hook.place), name) is None
    text, html, markdown, chat = hook.taken
    assert "Suspects: <b>[x](y)</b> @channel :fire:\\r\\nBcc: \\n\n" in text["message"]
    assert text["title"] == "-b--x--y---b- -channel -fire---Bcc- -n: incident 1 opened (attack)"
    assert "&lt;b&gt;" in html["message"] and "<b>" not in html["message"]
    assert "\\[x\\]\\(y\\)" in markdown["message"]
    assert "channel" in chat["text"] and "@channel" not in chat["text"]
