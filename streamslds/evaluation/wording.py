"""An evaluation as sentences and tables of plain text, for the terminal and for the page."""

from collections.abc import Sequence
from typing import NamedTuple

from streamslds.alarms.wording import some_names
from streamslds.evaluation.budget import DAY
from streamslds.evaluation.forgeries import KINDS
from streamslds.evaluation.results import Detection, Evaluation, Load, SensorResult
from streamslds.support.text import counted

WEAK = 0.5  # the share of its forgeries found, below which a sensor is poorly protected

_TIME_UNITS = (("days", DAY), ("h", 3600.0), ("min", 60.0))


class Table(NamedTuple):
    """Rows of text under their headings. The `numeric` columns are aligned to the right."""

    headings: list[str]
    rows: list[list[str]]
    numeric: Sequence[int] = ()


class Finding(NamedTuple):
    """One conclusion, and whether it speaks against deploying the model."""

    text: str
    is_warning: bool = False


def duration(seconds: float) -> str:
    """Give a time in the largest unit of which it has at least two, such as "36 h"."""
    name, size = next(((name, size) for name, size in _TIME_UNITS if seconds >= 2 * size), ("s", 1.0))
    return f"{number(seconds / size)} {name}"


def number(value: float) -> str:
    """Give two significant digits, or a large number whole."""
    return f"{value:,.0f}" if 10 <= abs(value) < 1e9 else f"{value:.2g}"


def percent(share: float | None) -> str:
    """Give a share, with more digits if it is small. None is a dash."""
    return "-" if share is None else f"{number(100 * share)}%"


def extent(load: Load) -> str:
    """Say how much was watched, such as "4,000 samples (28 days)"."""
    samples = counted(load.samples, "sample")
    return f"{samples} ({duration(load.seconds)})" if load.seconds else samples


def findings(result: Evaluation) -> list[Finding]:
    """Return the conclusions: on false alarms, on the budget, and on the sensors."""
    return [false_alarm_finding(result), *_budget_findings(result), *forgery_findings(result)]


def false_alarm_finding(result: Evaluation) -> Finding:
    """Compare the false alarms with those that the rate states."""
    load = result.load
    text = (
        f"{counted(load.alarms, 'false alarm')} in {extent(load)}, where the rate of "
        f"{load.false_alarm_rate:g} states {number(load.false_alarm_rate * load.samples)}."
    )
    if not (load.far_above_rate or load.often_in_alarm):
        return Finding(text)
    if load.far_above_rate:
        text += " That is far above the stated rate."
    if load.often_in_alarm:
        text += f" An alarm is open for {percent(load.share_in_alarm)} of the time."
    if accused := [name for name in result.in_alarm if name is not None]:
        text += f" Most accused: {some_names(accused)}."
    text += " Either these rows hold faults, or the plant runs in ways that the model has not learned."
    return Finding(text, is_warning=True)


def _budget_findings(result: Evaluation) -> list[Finding]:
    advice = result.recommendation
    if advice is None:
        return []
    if advice.false_alarm_rate is None:
        text = f"No rate that was tried keeps to {advice.budget} and is out of alarm for 95% of the time."
        return [Finding(text, is_warning=True)]
    text = f"For {advice.budget}, use --false-alarm-rate {advice.false_alarm_rate:g}."
    if not advice.confirmed:
        text += " The log is too short to confirm that."
    if advice.false_alarm_rate < result.load.false_alarm_rate:
        text += " Evaluate at that rate too, since it finds less."
    return [Finding(text)]


def forgery_findings(result: Evaluation) -> list[Finding]:
    """Say how many forgeries were found, and on which sensors few were."""
    if result.share_found is None:
        cause = "no sensor varies in them" if result.forgery_length else "there are too few"
        return [Finding(f"No forgery could be tried on these rows: {cause}.", is_warning=True)]
    tried = sum(detection.tried for sensor in result.sensors for detection in sensor.forgeries.values())
    text = f"The forged sensor was named in {percent(result.share_found)} of {tried:,} forgeries."
    found = [Finding(text, is_warning=result.share_found < WEAK)]
    shares = {sensor.name: sensor.share_found for sensor in result.sensors if sensor.share_found is not None}
    if weak := sorted((name for name in shares if shares[name] < WEAK), key=shares.__getitem__):
        found.append(Finding(f"Most forgeries are missed on {some_names(weak)}.", is_warning=True))
    return found


def load_table(result: Evaluation) -> Table:
    """Return what an operator would face at each rate."""
    weekly = result.load.seconds is not None
    per = "a week" if weekly else "per 1,000"
    headings = ["rate", "alarms", "incidents", f"alarms {per}", f"incidents {per}", "in alarm", ""]
    rows = []
    for load in result.loads:
        alarms = load.alarms_a_week if weekly else 1000 * load.alarms / load.samples
        incidents = load.incidents_a_week if weekly else 1000 * load.incidents / load.samples
        rows.append(
            [
                f"{load.false_alarm_rate:g}",
                f"{load.alarms:,}",
                f"{load.incidents:,}",
                number(alarms or 0),
                number(incidents or 0),
                percent(load.share_in_alarm),
                _load_remark(result, load),
            ]
        )
    return Table(headings, rows, range(1, 6))


def _load_remark(result: Evaluation, load: Load) -> str:
    remarks = []
    if load is result.load:
        remarks.append("used for the forgeries")
    if result.recommendation and result.recommendation.false_alarm_rate == load.false_alarm_rate:
        remarks.append("meets the budget")
    if load.samples < result.load.samples:
        remarks.append(f"in the first {extent(load)}")
    if load.false_incidents < load.incidents:
        remarks.append(f"{load.incidents - load.false_incidents:,} only for silence or drift")
    return "; ".join(remarks)


def sensor_table(result: Evaluation) -> Table:
    """Return for each sensor the share of each forgery that was found, how late and how large."""
    rows = [
        [
            sensor.name,
            *(detection_text(result, sensor, sensor.forgeries[kind]) for kind in KINDS),
            sensor_remark(result, sensor),
        ]
        for sensor in result.sensors
    ]
    return Table(["sensor", *KINDS, "vouched for by"], rows)


def sensor_legend(result: Evaluation) -> str:
    """Explain the cells of the `sensor_table`."""
    samples = result.forgery_length
    length = duration(samples * result.period) if result.period else counted(samples, "sample")
    delay = "delay" if result.period else "delay in samples"
    return (
        f"Each forgery lasts {length}. A cell has how many were found, their median {delay} and size by then."
    )


def detection_text(result: Evaluation, sensor: SensorResult, detection: Detection) -> str:
    """Give a detection as in "9/10 in 12 s, size 0.4 cm"."""
    if not detection.tried:
        return "-"
    found = f"{detection.found}/{detection.tried}"
    if detection.delay is None or detection.size is None:
        return found
    delay = duration(detection.delay * result.period) if result.period else number(detection.delay)
    size = result.model.info(sensor.name).with_unit(number(detection.size))
    return f"{found} in {delay}, size {size}" if detection.delay else f"{found} at once, size {size}"


def sensor_remark(result: Evaluation, sensor: SensorResult) -> str:
    """Name a sensor's witnesses, or say why it was not forged."""
    if result.model.info(sensor.name).trusted:
        return "(trusted)"
    if not sensor.spread:
        return "(never varies here)"
    if result.model.calibration is None:
        return "(the model is taken as exact)"
    return some_names(sensor.witnesses) or "none"


def comparison_table(results: dict[str, Evaluation]) -> Table:
    """Return the main figures of some models, and the share found on each sensor, side by side."""
    evaluations = results.values()

    def recommended(result: Evaluation) -> str:
        rate = result.recommendation and result.recommendation.false_alarm_rate
        return f"{rate:g}" if rate else "none"

    rows = [
        ["false alarms", *(f"{result.alarms:,}" for result in evaluations)],
        ["incidents", *(f"{result.incidents:,}" for result in evaluations)],
        ["time in alarm", *(percent(result.share_in_alarm) for result in evaluations)],
    ]
    if any(result.recommendation for result in evaluations):
        rows.append(["rate for the budget", *map(recommended, evaluations)])
    rows.append(["forgeries found", *(percent(result.share_found) for result in evaluations)])
    shares = [{sensor.name: sensor.share_found for sensor in result.sensors} for result in evaluations]
    for name in dict.fromkeys(name for each in shares for name in each):
        rows.append([f"  on {name}", *(percent(each.get(name)) for each in shares)])
    return Table(["", *results], rows, range(1, len(results) + 1))
