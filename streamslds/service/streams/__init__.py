"""The streams between the sockets and the store. Begin with `engine`.

`served` is one stream, with its `backlog`, `trend` and `estimates`. The `annunciator` holds the alarms'
states and their `incidents`, and `actions` change them. `excerpts` keeps the readings around each alarm, and
`recordings` those of each incident. `lifecycle` starts and reloads the streams, with `recovery` after a
crash.
"""
