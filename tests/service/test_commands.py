"""The commands, the shipped configuration and the example, as a user runs them."""

import ast
import json
import os
import pty
import re
import select
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import zmq
from click.testing import CliRunner

from streamslds.cli import main
from streamslds.service import Producer, config
from tests.service.harness import LIFETIME, PATIENCE, PLANT, Raw, child, events, readings, unbroken, until
from tests.service.test_feeds import Publisher

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "streamslds"]
# This is how a script starts a command in the background.
IGNORING_SIGINT = ["sh", "-c", 'trap "" INT; exec "$@"', "sh"]


def invoke(*arguments, code=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def csv(Y):
    """A log with its columns in another order than the model's."""
    lines = [["time", *PLANT.sensors[::-1]], *([k, *y[::-1]] for k, y in enumerate(Y.tolist()))]
    return "".join(",".join(map(str, line)) + "\n" for line in lines)


def test_serve_feed_and_watch_with_nothing_but_a_model_and_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Y = readings(300)
    PLANT.save("plant.json")
    Path("log.csv").write_text(csv(Y))
    invoke("keys", "service", "gateway")
    options = (
        "--window 5 --false-alarm-rate 1e-6 --stale-after 3600 --key service.key_secret --allow gateway.key"
    )
    serve = [*COMMAND, "serve", "plant.json", "--listen", "tcp://127.0.0.1:*", *options.split()]
    with child(serve, stderr=subprocess.PIPE, text=True) as service:
        try:
            address = next(
                found[1] for line in service.stderr if (found := re.match(r"listening on (\S+),", line))
            )
            client = ["--connect", address, "--key", "gateway.key_secret", "--server-key", "service.key"]
            assert invoke("feed", "log.csv", *client).stderr == "fed 300 samples to 'plant'\n"
            assert "duplicates 300" in invoke("feed", "log.csv", *client).stderr
            lines = invoke("watch", "--once", *client).stdout.splitlines()
            assert events(map(json.loads, lines)) == unbroken(Y)[1]
            assert invoke("watch", "--once", "--after", 2, *client).stdout.splitlines() == lines[2:]
        finally:
            service.terminate()
    assert service.returncode == 0
    assert Path("plant.sqlite").exists()


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM], ids=lambda how: how.name)
def test_a_live_pipe_is_answered_line_by_line(make_service, how):
    service, Y = make_service().start(), readings(50)
    connect, pipes = ["--connect", service.address], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        child([*IGNORING_SIGINT, *COMMAND, "watch", *connect], **pipes) as watch,
        child([*COMMAND, "feed", "-", "--rate", "1000", *connect], **pipes) as feed,
    ):
        try:
            feed.stdin.write(csv(Y).encode())
            feed.stdin.flush()
            assert select.select([watch.stdout], [], [], PATIENCE)[0]
            assert events([json.loads(watch.stdout.readline())]) == unbroken(Y)[1]
        finally:
            watch.send_signal(how)
    assert (watch.returncode, feed.returncode) == (0, 0)


def test_the_terminal_view_shows_names_as_text(make_service):
    name, sensors = "[red]north[", ["\x1b]0;title\x07[b]", *PLANT.sensors[1:]]
    service = make_service([name, "south"])
    PLANT.replace(sensors=sensors, inputs=sensors).save(service.folder / "plant.json")
    with Producer(service.start().address, stream=name) as producer:
        producer.send_many(readings(50))
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "160", "LINES": "30"}
    screen = b""
    with child([*COMMAND, "watch", "--connect", service.address], stdout=theirs, env=environment) as watch:
        try:
            while b"ALARM" not in screen:
                assert select.select([ours], [], [], PATIENCE)[0]
                screen += os.read(ours, 65536)
        finally:
            watch.kill()
            os.close(ours)
            os.close(theirs)
    assert b"1 of 2 streams in alarm" in screen and b"waiting" in screen
    assert b"[red]north[" in screen and rb"attack \x1b]0;title\x07[b]" in screen and b"\x07" not in screen


def test_feed_says_what_is_wrong(make_service, tmp_path):
    service, log = make_service(["a", "b"]).start(), tmp_path / "log.csv"
    log.write_text(csv(readings(5)).replace("y3", "z3"))
    feed = ["feed", log, "--connect", service.address]
    assert "a stream must be named; there are 'a', 'b'" in invoke(*feed, code=1).stderr
    assert "no column is named 'y3'" in invoke(*feed, "--stream", "a", code=1).stderr
    log.write_text(csv(readings(600)) + "600,oops\n")
    assert "line 602" in invoke(*feed, "--stream", "a", code=1).stderr
    assert service.counters()["samples"] == 0
    nobody = f"ipc://{tmp_path}/none"
    assert (
        "is the service running" in invoke("feed", log, "--connect", nobody, "--timeout", 0.1, code=1).stderr
    )


def test_the_shipped_configuration_serves_the_bare_client(make_service, context):
    shipped, example = ROOT / "services/streamslds.toml", ROOT / "examples/bare_client.py"
    service = make_service()
    service.config = shipped
    # The configuration's own feed port may belong to somebody else on this machine.
    service.start("--store", service.store, "--feed", Publisher(context).address, "--stale-after", 3600)
    command = [sys.executable, example, service.address, "north"]
    run = subprocess.run(command, capture_output=True, text=True, timeout=LIFETIME)
    assert re.fullmatch(
        r"raised attack level1 at sample 100\ncleared attack level1 at sample 1[5-9]\d\n", run.stdout
    )
    tree = ast.walk(ast.parse(example.read_text()))
    assert "streamslds" not in "".join(
        ast.dump(n) for n in tree if isinstance(n, ast.Import | ast.ImportFrom)
    )


def test_the_documented_messages_are_the_real_ones(make_service, context):
    page = (ROOT / "docs/wire-format.md").read_text()
    sample, ack = map(json.loads, re.findall(r"```json\n(.*?)```", page, re.DOTALL))
    tank = {
        "model": str(ROOT / "services/tank.json"),
        "method": "spike-slab",
        "window": 1,
        "stale_after": 0.2,
    }
    service = make_service({"north": tank}, heartbeat=0.05).start()
    raw, listener = Raw(context, service.address), Raw(context, service.publish, zmq.SUB)
    listener.socket.subscribe(b"")
    listener.reply()
    assert raw.ask(sample) == ack
    seen = {kind: raw.ask({"type": kind}) for kind in ("status", "describe")}
    seen["replay"] = raw.ask({"type": "replay", "after": 0})
    until(lambda: seen.setdefault((message := listener.reply())["type"], message) and len(seen) == 7)
    assert {field for message in seen.values() for field in message} <= set(re.findall(r"`(\w+)`", page))
    assert len(seen["smoothed"]["probability"][0]) == seen["smoothed"]["m"] == 6


def test_the_systemd_unit_starts_serve_with_options_that_it_has():
    unit = (ROOT / "services/streamslds.service").read_text()
    _, name, source, *options = shlex.split(re.search(r"^ExecStart=(.*)", unit, re.MULTILINE)[1])
    shipped = ROOT / "services" / Path(source).name
    parsed = main.get_command(None, name).make_context(name, [str(shipped), *options])
    assert parsed.params["store"].startswith("%S/")


def test_the_clients_load_no_numerics():
    code = "import sys, streamslds.service; sys.exit('numpy' in sys.modules or 'numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=PATIENCE).returncode == 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "needs 1 to 10,000 tables"),
        ("".join(f"[streams.s{k}]\n" for k in range(10_001)), "not 10,001"),
        ("[streams.a", "service.toml: Expected"),
        ("streams = 3", "streams must be a table"),
        ("[streams.a]", "stream 'a': it needs a model"),
        ('lisen = "x"\n[streams.a]', "did you mean 'listen'"),
        ("heartbeat = nan\n[streams.a]", "heartbeat must be a number above zero"),
        ('[streams.a]\nwindow = "30"', "window must be a whole number"),
        ('[streams."a/b"]\nmodel = "plant.json"', "other than /"),
        ('[streams.a]\nmodel = "plant.json"\ntopic = "a"', "without a feed"),
    ],
    ids=range(10),
)
def test_a_bad_configuration_is_explained(make_service, text, cause):
    path = make_service().config
    path.write_text(text)
    with pytest.raises(ValueError, match=re.escape(cause)):
        config.load(path)


def test_a_configuration_in_another_encoding_is_read_or_explained(make_service):
    path, text = make_service().config, '# plant\r\n[streams."Kühler"]\r\nmodel = "plant.json"\r\n'
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_bytes(text.encode(encoding))
        assert list(config.load(path).streams) == ["Kühler"]
    for encoding, cause in [("cp1252", "line 2 is not UTF-8"), ("utf-16-le", "not UTF-8")]:
        path.write_bytes(text.encode(encoding))
        with pytest.raises(ValueError, match=f"service.toml: .*{cause}"):
            config.load(path)


def test_a_bad_monitor_option_names_its_stream(make_service):
    assert "stream 'b': " in make_service({"a": {}, "b": {"method": "sbll"}}).refusal()
