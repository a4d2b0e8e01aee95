"""Errors whose message is meant for the user. Anything else that escapes is a bug."""


class HaulplanError(Exception):
    """Something could not be done. Commands print the message and exit with status 1."""


class InputError(HaulplanError, ValueError):
    """A file, field or flag is wrong, and the message names it. Commands exit with status 2."""
