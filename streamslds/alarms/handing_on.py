"""Handing a feed's open alarms on to the monitor of a new model."""

from dataclasses import replace

from streamslds.alarms.events import Events, names_of
from streamslds.alarms.watcher import Watcher
from streamslds.estimators.results import Event
from streamslds.posterior.prior import TESTS


def hand_on(old: Watcher, old_events: Events, new: Watcher, new_events: Events) -> tuple[Event, ...]:
    """Open the old watcher's alarms in a new one, which has seen nothing yet.

    Return the events that clear those whose channels the new model lacks.
    """
    orphans = []
    attacks = {}
    model = new.model
    channels = model.sensors + model.commands
    for key, event in old_events.open.items():
        if key.name not in names_of(model, key.kind):
            now = int(old.status["now"])
            orphans.append(
                replace(event, state="cleared", index=now, time=old_events.time_of(now), reason="reset")
            )
            continue
        kept = tuple(name for name in event.channels if name in channels)
        new_events.open[key] = replace(event, channels=kept, model=model.fingerprint)
        was = names_of(old.model, key.kind).index(key.name)
        number = names_of(model, key.kind).index(key.name)
        if key.kind == "attack":
            attack = old.posterior.attack(was)
            # The new model is less sure of the level than the old one had become.
            std = max(attack.std, new.plant.inputs["noise"][number])
            attacks[number] = attack._replace(std=std, evidence=old.panel.alarms["evidence"][was] ** 0.5)
        elif key.kind == "unexplained" and model.levels is not None:
            # The test of the whole row starts at its threshold, and falls if the new model knows this mode.
            test = new.shared.tests[TESTS, 0]
            test["total"] = (
                new.status["threshold"] * new.plant.settings["upset_margin"][0] * test["variance"] ** 0.5
            )
            new.verdict["upset"] = new.verdict["unexplained"] = True
        elif key.kind in ("silent", "stuck"):
            _hand_on_health(old, was, new, number)
    new.resume(attacks)
    return tuple(orphans)


def _hand_on_health(old: Watcher, was: int, new: Watcher, number: int) -> None:
    """Copy what is known of a silent or stuck channel, by its number among the sensors and commands."""
    source = old.panel.sensors[was] if was < old.model.p else old.panel.commands[was - old.model.p]
    target = new.panel.sensors[number] if number < new.model.p else new.panel.commands[number - new.model.p]
    for name in ("status", "missing", "run", "repeats", "changes", "last"):
        if name in source.dtype.names and name in target.dtype.names:
            target[name] = source[name]
