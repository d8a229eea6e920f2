"""The count of what became of a feed's samples."""

from dataclasses import dataclass


@dataclass(slots=True)
class Counters:
    """What became of a stream's samples.

    Attributes:
        samples: Put in their place for the monitor.
        missing: Periods in gaps, which the monitor took as missing samples.
        duplicates: Dropped because they had come before.
        late: Dropped because the stream had already passed their place. A late part counts too.
        wild: Had a time or number far from those before and after it.
        restarts: Times that the producer's numbering or clock began anew.
        resets: Times that the monitor forgot the plant's state, as after a gap too long to bridge.
        uncommanded: Of `samples`, those that were of no use because some command had had no value yet.
        surplus: Left out because the feed is faster than the model's period.
        resent: Of `duplicates`, those that a producer sent again within its session, which is no fault.
    """

    samples: int = 0
    missing: int = 0
    duplicates: int = 0
    late: int = 0
    wild: int = 0
    restarts: int = 0
    resets: int = 0
    uncommanded: int = 0
    surplus: int = 0
    resent: int = 0
