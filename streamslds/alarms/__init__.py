"""From estimates to alarms: `monitor` is the entry, and `detector` decides."""
