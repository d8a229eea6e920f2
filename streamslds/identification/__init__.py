"""A model and its alarm calibration from nothing but a log."""

from streamslds.identification.cleaning import Stretch
from streamslds.identification.fitting import Channel, Fit, fit, identify

__all__ = ["Channel", "Fit", "Stretch", "fit", "identify"]
