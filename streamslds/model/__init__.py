"""The plant: a validated linear model with named channels."""

from streamslds.model.calibration import Calibration
from streamslds.model.info import ChannelInfo
from streamslds.model.kinds import ChannelKind
from streamslds.model.plant import Model

__all__ = ["Calibration", "ChannelInfo", "ChannelKind", "Model"]
