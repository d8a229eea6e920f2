"""Telling people of incidents, through Apprise. docs/notifications.md says what is promised.

`notifier` follows the log of incidents for each receiver, `receiver` sends, and `notice` has the words.
"""
