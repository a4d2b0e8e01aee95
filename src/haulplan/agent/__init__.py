"""The agent: it turns the server's orders into paced, verified bytes.

`control` talks to the server and hands its orders to `mover`, which gives each one its roles.

A source lists its tree onto a line of positions, on which a file takes one for each byte
(`listing`). All progress is then a set of ranges on that line (`ranges`, `backlog`), so a frame
(`messages`) may hold a piece of a large file or hundreds of small ones, and travel on any `lane`.
Data is only ever pushed: an agent answers no request for a file. `inbound` passes frames on to
the next agents, and to the local `receiver`, which alone knows what has arrived.
"""
