"""Scores recent decisions and chooses better settings. It reads no clock, file or socket."""
