"""A model and its alarm calibration from nothing but an attack-free log."""

from streamslds.identification.fitting import Channel, Fit, fit, identify

__all__ = ["Channel", "Fit", "fit", "identify"]
