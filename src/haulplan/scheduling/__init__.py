"""The pure scheduler: events in, outcomes out. It reads no clock, file or socket."""
