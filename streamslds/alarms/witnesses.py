"""The channels that vouch for each sensor."""

from streamslds.model import Model


def witnesses(model: Model) -> dict[str, tuple[str, ...]]:
    """Return, by sensor, the channels that its expected reading rests on. Without levels there are none."""
    return dict.fromkeys(model.sensors, ())
