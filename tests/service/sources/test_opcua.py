"""The service behind a real OPC UA server."""

import json
import logging
import re
import time

import numpy as np
import pytest
from asyncua import ua
from asyncua.server.monitored_item_service import MonitoredItemService
from asyncua.server.subscription_service import SubscriptionService

from streamslds.service.sources.opcua import changes, source
from tests.service.harness import PLANT, events, readings, unbroken, until
from tests.service.sources.ua_server import PASSWORD, Plc

FAST = PLANT.replace(dt=0.1)
FIRST, SECOND = PLANT.sensors[:2]


@pytest.fixture(scope="module")
def plc(identities):
    plc = Plc(identities["server"])
    yield plc
    plc.close()


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr(changes, "_SETTLE", 0.2)
    monkeypatch.setattr(changes, "_TRANSIT", 0.1)


def named(y):
    return dict(zip(PLANT.sensors, map(float, y), strict=True))


def last_row(service, stream="a"):
    return service.rows(1, stream)[1][-1]


def test_changes_become_samples_at_their_source_times(plc, serve, monkeypatch):
    """The device's clock is years behind, and its period so long that no test waits for one to pass."""
    monkeypatch.setattr(changes, "_SETTLE", 3600)
    slow, Y = PLANT.replace(dt=600.0), readings(100)
    times = 1.6e9 + 600 * np.arange(len(Y))
    Y[10:13, 0], Y[20:22] = Y[9, 0], Y[19]  # the server says nothing of these
    tags = plc.tags(named(Y[0]), times[0])
    service = serve(slow, a={"feed": plc.address, "tags": tags}).connected()
    for k in range(1, len(Y)):
        good = named(Y[k])
        if k in (30, 31, 32, 35):
            status = ua.StatusCodes.BadSensorFailure if k < 35 else ua.StatusCodes.UncertainLastUsableValue
            plc.write(tags, {SECOND: good.pop(SECOND)}, times[k], status)
            Y[k, 1] = np.nan
        plc.write(tags, good, times[k])
    found_times, found = service.rows(len(Y))
    np.testing.assert_array_equal(found, Y)
    np.testing.assert_array_equal(found_times, times)
    alarms, expected = events(service.ask("replay", after=0)["alarms"]), unbroken(Y)[1]
    assert expected and [(a["index"], a["input"], a["state"]) for a in alarms] == [
        (a["index"], a["input"], a["state"]) for a in expected
    ]


def test_values_are_held_while_the_server_is_heard_and_missing_while_it_is_not(plc, serve, hasty):
    y = readings(1)[0]
    tags = plc.tags(named(y), time.time() - 86_400)  # and nothing has changed since
    service = serve(FAST, a={"feed": plc.address, "tags": tags})
    times, found = service.rows(5)
    assert (found == y).all() and abs(times[0] - time.time()) < 120
    np.testing.assert_allclose(np.diff(times), 0.1, atol=1e-5)

    def outage(begin, end):
        begin()
        began = time.time()
        time.sleep(0.6)
        ended = time.time()
        end()
        until(lambda: service.rows()[0][-1] > ended + 0.2 and (last_row(service) == y).all())
        times, found = service.rows()
        during = found[(began + 0.1 < times) & (times < ended - 0.2)]
        assert len(during) and np.isnan(during).all()

    def cut():
        plc.cut()
        until(lambda: service.status()["source"]["detail"] == "connection refused")

    outage(cut, plc.start)
    outage(service.stop, service.start)
    assert service.status()["counters"]["resets"] == 0


def test_tags_that_are_absent_or_no_numbers_are_missing_and_named(plc, serve, hasty, monkeypatch, caplog):
    monkeypatch.setattr(source, "_RETRY", 0.3)
    values = named(range(PLANT.p)) | {SECOND: "not a level", PLANT.sensors[2]: True}
    del values[FIRST]
    tags = plc.tags(values, time.time()) | {FIRST: "ns=2;s=later"}
    service = serve(FAST, a={"feed": plc.address, "tags": tags}).connected()
    assert service.status()["source"]["detail"] == "the server refuses 'ns=2;s=later': BadNodeIdUnknown"
    np.testing.assert_array_equal(last_row(service), [np.nan, np.nan, 1, *range(3, PLANT.p)])
    assert f"the tag of '{SECOND}' holds neither a number nor a known state" in caplog.text
    plc.add(tags, {FIRST: 7.0}, time.time())
    until(lambda: last_row(service)[0] == 7 and not service.status()["source"]["detail"])


def test_a_reload_keeps_the_session(plc, serve, hasty):
    Y = readings(3)
    a, b, c = ({"feed": plc.address, "tags": plc.tags(named(y), time.time())} for y in Y)
    service = serve(FAST, a=a, b=b).connected()
    service.rows(1)
    logins = len(plc.logins)
    service.reload(a=a, c=c)
    assert (service.rows(3, "c")[1] == Y[2]).all() and (service.rows()[1] == Y[0]).all()
    assert len(plc.logins) == logins


def test_sign_and_encrypt_with_a_trusted_server_and_never_a_write(
    plc, serve, identities, hasty, monkeypatch, caplog
):
    caplog.set_level(logging.DEBUG, "streamslds")
    monkeypatch.setenv("RIGHT", PASSWORD)
    monkeypatch.setenv("WRONG", f"{PASSWORD}!")
    y, client, expired = readings(1)[0], identities["client"], identities["expired"]
    signed = {
        "feed": plc.address,
        "tags": plc.tags(named(y), time.time()),
        "certificate": client.certificate,
        "private_key": client.key,
        "server_certificate": identities["server"].certificate,
    }
    streams = {
        "a": signed | {"username": "monitor", "password_env": "RIGHT"},
        "newer": signed | {"security_policy": "Aes256_Sha256_RsaPss"},
        "wrong": signed | {"username": "monitor", "password_env": "WRONG"},
        "untrusted": signed | {"server_certificate": identities["stranger"].certificate, "username": "duped"},
        "expired": signed | {"certificate": expired.certificate, "private_key": expired.key},
        "policy": signed | {"security_policy": "Aes128_Sha256_RsaOaep"},
    }
    plc.logins.clear()
    service = serve(FAST, **streams)
    assert (last_row(service) == y).all() and (last_row(service, "newer") == y).all()
    assert "BadUserAccessDenied" in service.trouble("wrong")
    assert service.trouble("untrusted") == "the server's certificate is not the one in server_certificate"
    assert service.trouble("expired").startswith("this client's certificate is valid only from")
    assert service.trouble("policy").endswith("only Aes256_Sha256_RsaPss, Basic256Sha256")
    assert set(plc.logins) == {("monitor", True), (None, True)}
    assert PASSWORD not in json.dumps(service.ask("status")) + caplog.text
    service.stop()
    subscribing = {"CreateSubscription", "CreateMonitoredItems", "Publish"}
    assert (
        subscribing
        <= plc.requests
        <= subscribing | {"Read", "DeleteMonitoredItems", "CloseSession", "CloseSecureChannel"}
    )


def set_namespaces(plc, *uris):
    plc.set(
        ua.ObjectIds.Server_NamespaceArray,
        ua.Variant(["http://opcfoundation.org/UA/", "urn:test:server", *uris]),
    )


def test_a_namespace_is_followed_by_its_uri_and_an_index_may_not_change_its_meaning(plc, serve, hasty):
    north, south = readings(2)
    in_two = plc.tags(named(north), time.time())
    in_three = {name: tag.replace("ns=2", "ns=3") for name, tag in in_two.items()}
    plc.add(in_three, named(south), time.time())
    set_namespaces(plc, "urn:north;1", "urn:south")
    by_uri = {name: tag.replace("ns=2", "nsu=urn:north%3B1") for name, tag in in_two.items()}
    streams = {
        "a": by_uri,
        "numbered": by_uri | {FIRST: in_two[FIRST]},
        "absent": by_uri | {FIRST: "nsu=urn:west;i=1"},
    }
    service = serve(FAST, **{name: {"feed": plc.address, "tags": tags} for name, tags in streams.items()})
    assert (last_row(service) == north).all() and (last_row(service, "numbered") == north).all()
    assert np.isnan(last_row(service, "absent")[0])
    assert "the server has no namespace 'urn:west'" in service.status()["source"]["detail"]

    service.stop()
    set_namespaces(plc, "urn:south", "urn:north;1")
    plc.write(in_two, named(south), time.time())
    plc.write(in_three, named(north + 1), time.time())
    service.start()
    until(lambda: (last_row(service) == north + 1).all())
    until(lambda: (last_row(service, "numbered")[1:] == north[1:] + 1).all())
    assert np.isnan(last_row(service, "numbered")[0])
    assert "ns=2 was 'urn:north;1' and is now 'urn:south'" in service.status()["source"]["detail"]


def test_no_call_has_more_items_than_the_server_allows(plc, serve, hasty, monkeypatch):
    sizes = []
    create, delete = SubscriptionService.create_monitored_items, SubscriptionService.delete_monitored_items
    monkeypatch.setattr(
        SubscriptionService,
        "create_monitored_items",
        lambda self, p, *more: sizes.append(len(p.ItemsToCreate)) or create(self, p, *more),
    )
    monkeypatch.setattr(
        SubscriptionService,
        "delete_monitored_items",
        lambda self, p, *more: sizes.append(len(p.MonitoredItemIds)) or delete(self, p, *more),
    )
    plc.set(
        ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall,
        ua.Variant(2, ua.VariantType.UInt32),
    )
    y = readings(1)[0]
    stream = {"feed": plc.address, "tags": plc.tags(named(y), time.time())}
    service = serve(FAST, a=stream, b=stream)
    assert (last_row(service) == y).all()
    service.reload(a=stream)
    until(lambda: sum(sizes) == 3 * PLANT.p)
    assert max(sizes) == 2


def revise(monkeypatch, **granted):
    """Make the server grant other settings than those asked for."""
    create = MonitoredItemService.create_monitored_items

    async def revised(self, parameters, *more):
        for item in parameters.ItemsToCreate:
            item.RequestedParameters.QueueSize = granted.get("RevisedQueueSize", 1000)
        results = await create(self, parameters, *more)
        for result in results:
            for name, value in granted.items():
                setattr(result, name, value)
        return results

    monkeypatch.setattr(MonitoredItemService, "create_monitored_items", revised)


def unknown_between(service, old, new):
    """The number of samples in which the first sensor is missing between two of its values."""
    until(lambda: last_row(service)[0] == new)
    values = service.rows()[1][:, 0]
    between = values[np.flatnonzero(values == old)[-1] + 1 : np.flatnonzero(values == new)[0]]
    assert np.isnan(between).all()
    return len(between)


def test_a_revised_sampling_interval_is_reported_and_leaves_no_stale_value(plc, serve, hasty, monkeypatch):
    revise(monkeypatch, RevisedSamplingInterval=1000.0)
    tags = plc.tags(named(np.zeros(PLANT.p)), time.time())
    service = serve(FAST, a={"feed": plc.address, "tags": tags})
    service.rows(3)
    plc.write(tags, {FIRST: 1.0}, time.time())
    assert unknown_between(service, 0, 1) in (8, 9, 10)
    assert service.status()["source"]["detail"].endswith("more only every 1 s")


@pytest.mark.parametrize("shown_by", ["the Overflow bit", "a full queue"])
def test_changes_that_the_server_dropped_are_missing(plc, serve, hasty, monkeypatch, shown_by):
    monkeypatch.setattr(source, "_SHORTEST_INTERVAL", 1.0)  # ten periods
    status = ua.StatusCodes.Good | 0x480
    if shown_by == "a full queue":
        revise(monkeypatch, RevisedQueueSize=1, RevisedSamplingInterval=50.0)
        status = ua.StatusCodes.Good
    else:
        revise(monkeypatch, RevisedSamplingInterval=50.0)
    tags = plc.tags(named(np.zeros(PLANT.p)), time.time())
    service = serve(FAST, a={"feed": plc.address, "tags": tags})
    service.rows(3)
    service.rows(service.status()["index"] + 1)  # so a publication has just come
    time.sleep(0.5)
    plc.write(tags, {FIRST: 1.0}, time.time(), status)
    assert 3 <= unknown_between(service, 0, 1) <= 10
    assert f"too short for the changes of '{tags[FIRST]}'" in service.status()["source"]["detail"]


def test_a_device_whose_clock_is_off_is_reported(plc, serve, hasty):
    tags = plc.tags(named(np.zeros(PLANT.p)), time.time())
    service = serve(FAST, a={"feed": plc.address, "tags": tags})
    service.rows(3)
    plc.write(tags, {SECOND: 1.0}, time.time() + 30)
    until(lambda: last_row(service)[1] == 1)
    detail = until(lambda: service.status()["source"]["detail"])
    assert re.fullmatch(f"the clock of '{tags[SECOND]}' is (29|30).. s ahead", detail)
    assert service.rows()[0][-1] < time.time()
