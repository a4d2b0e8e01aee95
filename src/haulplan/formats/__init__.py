"""Readers and writers of users' files. What is wrong in one raises `InputError`, which names the place."""

from haulplan.formats.columns import Conventions
from haulplan.formats.network_document import network_from_document, network_to_document
from haulplan.formats.networks import read_network
from haulplan.formats.requests import read_requests, read_submissions
from haulplan.formats.series import Series, read_series

__all__ = [
    "Conventions",
    "Series",
    "network_from_document",
    "network_to_document",
    "read_network",
    "read_requests",
    "read_series",
    "read_submissions",
]
