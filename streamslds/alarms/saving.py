"""Saving a watcher's arrays, and restoring them."""

from collections.abc import Mapping

import numpy as np

from streamslds.alarms.health import COMMAND, SENSOR
from streamslds.alarms.loop import HELD, LOOP, OWN
from streamslds.alarms.story import ALARM
from streamslds.alarms.verdict import VERDICT
from streamslds.alarms.watcher import Watcher
from streamslds.formats import checkpoint
from streamslds.kernel.sliding import THIS_STATE
from streamslds.posterior.posterior import KnownAttack
from streamslds.posterior.prior import LEVEL_TEST
from streamslds.posterior.signatures import system_of
from streamslds.support.arrays import Array

_RECORDS = {"loop": LOOP, "verdict": VERDICT, "alarms": ALARM, "sensors": SENSOR, "command_health": COMMAND}


def state(watcher: Watcher) -> dict[str, Array]:
    """Return all that `restore` needs. What follows from the rest is left out."""
    ring = watcher.ring
    k = watcher.oldest() % len(ring.x)
    own = ring.slots["system"][ring.slots["system"] >= OWN]
    return {
        **checkpoint.nest("posterior", watcher.posterior.state()),
        **{name: kind.save(_records(watcher, name)) for name, kind in _RECORDS.items()},
        **{name: getattr(watcher.panel, name) for name in ("drifting", "times", "priors", "excess")},
        "accepted_noise": watcher.accepted_noise,
        "x": ring.x[k],
        "U": ring.U[k, THIS_STATE],
        "samples": ring.sample,
        "inputs": ring.inputs,
        "systems": ring.slots["system"].astype(float),
        "M": watcher.systems.M[own, :, : watcher.model.n + watcher.model.m],
        "noise": watcher.systems.noise[own],
    }


def restore(watcher: Watcher, saved: Mapping[str, Array], index: int) -> None:
    """Take the `state` of a watcher for the same model and lag, whose next sample has this index."""
    if "summary/status" in saved:
        _restore_summary(watcher, saved, index)
        return
    watcher.posterior.restore(checkpoint.part("posterior", saved))
    for name, kind in _RECORDS.items():
        kind.load(_records(watcher, name), saved[name])
    for name in ("drifting", "excess"):
        array = getattr(watcher.panel, name)
        array[...] = saved[name].reshape(array.shape)
    watcher.loop["screened"] = False
    _restore_window(watcher, saved, index)


def _restore_summary(watcher: Watcher, saved: Mapping[str, Array], index: int) -> None:
    """Take what `formats.monitor_states` makes of an earlier version, which had another posterior."""
    watcher.status["first"], watcher.status["now"], watcher.status["score"] = saved["summary/status"]
    patience = watcher.panel.sensors["patience"].copy()
    for name, column in checkpoint.part("summary/sensors", saved).items():
        watcher.panel.sensors[name] = (
            np.maximum(column, watcher.panel.sensors[name]) if name == "longest" else column
        )
    watcher.panel.sensors["patience"] = patience
    for name, value in checkpoint.part("summary/verdict", saved).items():
        watcher.verdict[name] = value
    watcher.shared.offsets[...] = saved["summary/offsets"].reshape(watcher.shared.offsets.shape)
    watcher.shared.sensors["variance"] = saved["summary/variances"]
    if (scales := saved.get("summary/scales")) is not None:
        tests = watcher.shared.tests[:LEVEL_TEST, : len(watcher.plant.inputs)]
        tests["strain"] = tests["widening"] = np.maximum(scales.reshape(tests.shape) / tests["variance"], 1)
    if len(saved["samples"]) != len(watcher.ring.x):
        saved = {**saved, **_shortened(watcher, saved, index)}
    _restore_window(watcher, saved, index)
    watcher.resume(KnownAttack.by_input(saved["summary/attacks"]))


def _shortened(watcher: Watcher, saved: Mapping[str, Array], index: int) -> dict[str, Array]:
    """Filter a saved window of another length, and return its end as a window of this one's."""
    other = Watcher(watcher.model, len(saved["samples"]), 0, 1e-4, False)
    other.shared.status[...] = watcher.shared.status
    _restore_window(other, {**saved, "times": other.panel.times}, index)
    numbers = np.arange(watcher.oldest(), index)
    theirs = numbers % len(other.ring.x)
    ours = numbers % len(watcher.ring.x)
    window = {}
    for name, rows in (
        ("samples", other.ring.sample),
        ("inputs", other.ring.inputs),
        ("priors", other.panel.priors),
        ("systems", other.ring.slots["system"]),
    ):
        window[name] = np.zeros((len(watcher.ring.x), *rows.shape[1:]))
        window[name][ours] = rows[theirs]
    own = window["systems"][window["systems"] >= OWN].astype(int)
    first = watcher.oldest() % len(other.ring.x)
    return window | {
        "x": other.ring.x[first],
        "U": other.ring.U[first, THIS_STATE],
        "M": other.systems.M[own, :, : watcher.model.n + watcher.model.m],
        "noise": other.systems.noise[own],
    }


def _restore_window(watcher: Watcher, saved: Mapping[str, Array], index: int) -> None:
    ring = watcher.ring
    if watcher.status["now"] + 1 != index or not 0 <= watcher.status["first"] <= index:
        raise ValueError("its counts disagree")
    k = watcher.oldest() % len(ring.x)
    targets = {
        "times": watcher.panel.times,
        "x": ring.x[k],
        "U": ring.U[k, THIS_STATE],
        "samples": ring.sample,
    }
    for name, array in targets.items():
        array[...] = saved[name].reshape(array.shape)
    # Earlier versions had no columns for the commands, nor for hidden inputs.
    for name, array in {
        "inputs": ring.inputs,
        "priors": watcher.panel.priors,
        "accepted_noise": watcher.accepted_noise,
    }.items():
        array[..., : saved[name].shape[-1]] = saved[name].reshape(*array.shape[:-1], saved[name].shape[-1])

    systems = saved["systems"].astype(int).reshape(len(ring.x))
    own = np.flatnonzero(systems >= OWN)
    if not len(saved["M"]) == len(saved["noise"]) == len(own):
        raise ValueError("its matrices are not those of its samples")
    for slot, M, noise in zip(own.tolist(), saved["M"], saved["noise"], strict=True):
        watcher.install(slot, system_of(watcher.model, M, noise))
    ring.slots["system"] = systems.clip(0, HELD)
    ring.slots["system"][own] = OWN + own
    watcher.status["system"] = ring.slots["system"][(index - 1) % len(ring.x)]
    if watcher.accepted_noise.any() or watcher.shared.sensors["rounding"].any():
        watcher.use_extra_noise()
    else:
        watcher.smooth_again(watcher.oldest())


def _records(watcher: Watcher, name: str) -> np.ndarray:
    return watcher.panel.commands if name == "command_health" else getattr(watcher.panel, name)
