import pickle
from html.parser import HTMLParser

import numpy as np
import pytest

from streamslds import Event, Model
from streamslds.files.output.replay import Standing, Verdicts
from streamslds.kernel.estimates import Estimates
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


def digest_of(samples, attacked, time=lambda k: 1.7e9 + 60 * k, reading=None, size=97, expected=0.0):
    """A run in which `attacked(k)` is the input under attack at sample k, or None. It comes in blocks."""
    active, events, before = np.zeros((samples, 3), bool), [], None
    for k in range(samples):
        now = attacked(k)
        active[k] = [j == now for j in range(3)]
        place = {"index": k, "time": time(k), "onset": k, "onset_time": time(k), "size": 9.0, "evidence": 9.0}
        for state, j in [("cleared", before), ("raised", now)] if now != before else []:
            events += [] if j is None else [Event(kind="attack", state=state, input=NAMES[j], **place)]
        before = now
    u, ones = 9.0 * active, np.ones((samples, 3))
    readings = u + np.random.default_rng(0).normal(size=u.shape) if reading is None else reading * ones
    times = np.array([time(k) for k in range(samples)], float)
    estimates = Estimates(np.arange(samples), times, ones[:, :1], u, ones[:, :1], ones)
    cleaned, standing = np.nan_to_num(readings) - u, np.full(samples, Standing())
    verdicts = Verdicts(
        estimates,
        readings,
        cleaned,
        1.0 * active,
        1 + u.sum(axis=1),
        active,
        standing,
        expected * ones,
        0.5 * ones,
    )
    digest = Digest(MODEL, 5.0)
    for k in range(0, samples, size):
        digest.add([verdicts.take(slice(k, k + size))], [e for e in events if k <= e.index < k + size])
    return digest


def render(digest, tmp_path, title="log", **options):
    write_report(tmp_path / "page.html", digest, title=title, **options)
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


def test_the_page_does_not_depend_on_how_rows_are_grouped(tmp_path):
    def attacked(k):
        return 0 if 100 <= k < 150 or 170 <= k < 180 or 400 <= k < 420 else 1 if k > 480 else None

    digests = [digest_of(500, attacked, size=size) for size in (1, 130, 500)]
    assert len({render(digest, tmp_path) for digest in digests}) == 1
    close_ups = [close_up for story in digests[0].stories for close_up in story.close_ups]
    spans = [(each.name, each.bins.start, each.bins.stop) for each in close_ups]
    assert spans == [(NAMES[0], 60, 211), (NAMES[0], 360, 451), (NAMES[1], 441, 500)]


def test_incidents_come_first_with_their_reason_and_every_alarm(tmp_path):
    def attacked(k):
        return None if k % 200 < 100 or k % 4 == 0 else 2

    digest = digest_of(1400, attacked, reading=7.0, expected=2.0)
    page = Page(render(digest, tmp_path, misfit=0.9))
    texts = page.texts
    assert texts[texts.index("incidents") + 1] == "7" and texts.index("Incidents") < texts.index(
        "Alarm timeline"
    )
    assert [text for text in texts if text.startswith("Incident ")] == [
        f"Incident {k}: attack on a & b" for k in range(1, 8)
    ]
    assert texts.count("attack on a & b") == digest.raised == 175
    reason = "a & b read 7 when it was first named; going by the model, it should have read 2 ± 1."
    assert texts.count(reason) == 7 and len(page.shapes("band")) == 7 + 1  # one is in the legend
    assert (texts.count(" overall"), texts.count(" at the end of the run")) == (6, 1)
    assert any(text.startswith("The model no longer fits: 90%") for text in texts)


def test_without_an_expected_reading_there_is_no_band(tmp_path):
    page = Page(render(digest_of(50, lambda k: 2, reading=7.0, expected=np.nan), tmp_path))
    assert len(page.shapes("band")) == 1
    assert any(text.endswith("it should have read -2.") for text in page.texts)


def test_of_many_incidents_the_longest_are_told_and_the_memory_stays_small(tmp_path):
    def attacked(k):
        return 0 if k % 40 < 2 + 5 * (k // 40 == 70) else None

    short, long = digest_of(4400, attacked), digest_of(12_000, attacked)
    assert "the 100 gravest and longest of 300" in render(long, tmp_path)
    assert [story.incident.id for story in long.stories if story.close_ups] == [*range(1, 12), 71]
    short.finish()
    assert len(pickle.dumps(long)) < 1.2 * len(pickle.dumps(short))


def test_drift_is_listed_largest_first(tmp_path):
    drift = dict(zip(NAMES, (0.25, 0.0, -1.5), strict=True))
    texts = Page(render(digest_of(5, lambda k: None), tmp_path, drift=drift)).texts
    cells = [text for text in texts[texts.index("Drift") :] if text.strip()]
    assert cells[5:11] == [NAMES[2], "-1.5", "-1.50", NAMES[0], "+0.25", "+0.25"]


def test_caution_is_listed_only_beyond_chance(tmp_path):
    def texts(*factors):
        caution = dict(zip(NAMES, factors, strict=True))
        return Page(render(digest_of(5, lambda k: None), tmp_path, caution=caution)).texts

    assert "Caution" not in texts(1.0, 1.4, 1.1)
    assert any(text.endswith(f": {NAMES[2]} 3.2, {NAMES[0]} 1.6.") for text in texts(1.6, 1.0, 3.2))


def test_one_sample_shows_in_a_long_run(tmp_path):
    page = Page(render(digest_of(10_000, lambda k: 2 if k == 7777 else None), tmp_path))
    assert page.shapes("up shade4")
    assert "2023-11-20 07:50:20" in page.texts


def test_the_page_and_its_memory_stay_small(tmp_path):
    short, long = (
        digest_of(samples, lambda k: [0, None, 1, None, 2][k // 3 % 5]) for samples in (2000, 8000)
    )
    assert len(render(long, tmp_path)) < 150_000
    short.finish()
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
