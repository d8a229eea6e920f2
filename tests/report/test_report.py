import pickle
from html.parser import HTMLParser

import numpy as np
import pytest

from streamslds import Estimate, Event, Model
from streamslds.files.replay import Verdict
from streamslds.report import Digest, write_report
from streamslds.report.axes import time_ticks
from streamslds.report.bins import Bins

NAMES = ["<script>alert(1)</script>", '"><img src=x onerror=1>', "a & b"]
MODEL = Model(A=[[0.5]], C=[[1]] * 3, Q=1, R=1, sensors=NAMES).with_sensor_attacks()


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.append(dict(attributes))

    def handle_data(self, data):
        self.texts.append(data)

    def shapes(self, style):
        return [each["d"] for each in self.attributes if each.get("class") == style and "," in each["d"]]


def digest_of(samples, attacked, time=lambda k: 1.7e9 + 60 * k, reading=None):
    """A run in which `attacked(k)` is the input under attack at sample k, or None."""
    digest, random, before, one = Digest(MODEL, 5.0), np.random.default_rng(0), None, np.ones(3)
    for k in range(samples):
        now, u = attacked(k), np.zeros(3)
        if now is not None:
            u[now] = 9
        changes = [("cleared", before), ("raised", now)] if now != before else []
        place = {"index": k, "time": time(k), "onset": k, "onset_time": time(k), "size": 9.0, "evidence": 9.0}
        events = [
            Event(kind="attack", state=state, input=NAMES[j], **place)
            for state, j in changes
            if j is not None
        ]
        readings = u + random.normal(size=3) if reading is None else reading * one
        estimate = Estimate(k, time(k), np.zeros(1), u, one[:1], one)
        active, before = () if now is None else (NAMES[now],), now
        digest.add([Verdict(estimate, readings, np.zeros(0), 1 + u.sum(), active, ())], events)
    return digest


def render(digest, tmp_path, title="log"):
    write_report(tmp_path / "page.html", digest, title=title)
    return (tmp_path / "page.html").read_text("utf-8")


def test_names_stay_text_and_nothing_is_loaded(tmp_path):
    text = render(digest_of(300, lambda k: k // 100), tmp_path, title="</title><script>")
    page = Page(text)
    assert not page.tags & {"script", "img", "link", "iframe", "a"}
    assert not any(key in ("src", "href") or key.startswith("on") for each in page.attributes for key in each)
    assert "url(" not in text
    assert {*NAMES, "</title><script>"} <= set(page.texts)


def test_an_alarm_is_drawn_where_it_happened(tmp_path):
    page = Page(render(digest_of(400, lambda k: 1 if 100 <= k < 200 else None), tmp_path))
    # The second quarter of a plot that runs from 150 to 1040.
    for style in ("attack", "up shade4"):
        shape = page.shapes(style)[-1]
        assert shape.startswith("M372.5,")
        assert "h222.5v" in shape
    assert "25.0%" in page.texts


def test_one_sample_shows_in_a_long_run(tmp_path):
    page = Page(render(digest_of(10_000, lambda k: 2 if k == 7777 else None), tmp_path))
    assert page.shapes("up shade4")
    assert "2023-11-20 07:50:20" in page.texts


def test_the_page_and_its_memory_stay_small(tmp_path):
    short, long = (
        digest_of(samples, lambda k: [0, None, 1, None, 2][k // 3 % 5]) for samples in (2000, 8000)
    )
    assert len(render(long, tmp_path)) < 150_000
    short.settle()
    assert len(pickle.dumps(long)) < 1.2 * len(pickle.dumps(short))


@pytest.mark.parametrize("samples", [1, 2, 50])
@pytest.mark.parametrize(
    "time", [lambda k: None, lambda k: k / 1000, lambda k: 1.7e9 + k / 1000, lambda k: 1e9 - k]
)
@pytest.mark.parametrize("reading", [np.nan, 0, 1e30])
def test_odd_runs_draw(tmp_path, samples, time, reading):
    page = Page(render(digest_of(samples, lambda k: 0, time, reading), tmp_path))
    assert page.shapes("attack")
    assert not any("nan" in each.get("d", "") or "inf" in each.get("d", "") for each in page.attributes)


def test_bins_equal_a_summary_of_the_whole_stream():
    random = np.random.default_rng(0)
    indices = np.sort(random.choice(np.arange(5, 1000), 600, replace=False))
    values = np.where(random.random((600, 2)) < 0.2, np.nan, random.normal(size=(600, 2)))
    bins = Bins(2, 16)
    for part in np.array_split(np.arange(600), 37):
        bins.add(indices[part].tolist(), values[part])
    assert (len(bins), bins.width) == (16, 64)
    for k in range(16):
        inside = values[(bins.edges[k] <= indices) & (indices < bins.edges[k + 1])]
        for summary, reference in ((bins.low, np.nanmin), (bins.high, np.nanmax), (bins.mean, np.nanmean)):
            np.testing.assert_allclose(summary[k], reference(inside, axis=0), rtol=1e-12)


def test_ticks_fall_on_round_times():
    bins = Bins(1, 64)
    bins.add(list(range(50)), 86400 * 20000 + 600 + 60.0 * np.arange(50)[:, None])
    assert time_ticks(bins, 4) == [(5, "00:15"), (20, "00:30"), (35, "00:45")]
