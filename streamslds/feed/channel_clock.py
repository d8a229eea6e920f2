"""What is known of one channel's clock.

Readings that were taken together arrive at about the same time, whatever their stamps say. So a channel's
clock is judged by its *lead*: how far its stamp lies beyond the newest stamp that had arrived before it. In
a feed with one clock, the lead is one period for the first reading of each sample and zero for the rest.
"""

from dataclasses import dataclass

_FADING = 1 / 8  # periods by which a head start shrinks with each reading
_GREATEST_HEAD_START = 10  # periods
JUMP = 1.45  # periods; a smaller change of lead may only be a change in the order of the messages


@dataclass(slots=True)
class ChannelClock:
    """Times are in seconds, with the offset taken off."""

    dt: float  # the model's period
    interval: float  # from one of the channel's readings to the next
    offset: float = 0.0
    last: float | None = None  # the time of its last reading that was believed
    lead: float = 0.0  # of that reading
    head_start: float = 0.0  # by which all the other sensors were delayed against it, at most, of late
    is_delayed: bool = False  # whether it fell behind at once, with no jump in its stamps
    is_outdated: bool = False  # whether it is delayed and reports in every sample
    is_unknown: bool = False  # whether its held value has been withdrawn while a reading is doubted

    def anew(self, offset: float) -> "ChannelClock":
        """Return a clock for the same channel that has this offset, and has had no readings."""
        return ChannelClock(self.dt, self.interval, offset)

    def is_one_step(self, earlier: float, later: float) -> bool:
        """Tell whether these may be the times of two consecutive readings."""
        return 0 < later - earlier < self.interval + self.dt / 2

    def explains(self, time: float, lead: float) -> bool:
        """Tell whether a reading with a large lead has it from some delay, and not from a jump."""
        assert self.last is not None
        is_as_delayed_as_before = self.is_delayed and abs(lead - self.lead) < JUMP * self.dt
        is_as_early_as_before = 0 < lead < self.head_start + JUMP * self.dt
        goes_on_evenly = time == self.last or self.is_one_step(self.last, time)
        return goes_on_evenly or is_as_delayed_as_before or is_as_early_as_before

    def note_head_start(self, seconds: float) -> None:
        """Note how far the other sensors are from its last reading, as its next one comes."""
        if seconds <= _GREATEST_HEAD_START * self.dt:
            self.head_start = max(self.head_start, seconds)

    def believe(self, time: float, lead: float) -> None:
        """Move on to a reading."""
        if lead > -self.dt / 2:
            self.is_delayed = False
        elif lead < min(self.lead, 0) - JUMP * self.dt:
            self.is_delayed = True
        self.is_outdated = self.is_delayed and self.last is not None and self.is_one_step(self.last, time)
        self.head_start = max(self.head_start - _FADING * self.dt, 0.0)
        self.last = time
        self.lead = lead
        self.is_unknown = False

    def shift(self, seconds: float) -> None:
        """Take so much more off its stamps from now on."""
        self.offset += seconds
        if self.last is not None:
            self.last -= seconds
