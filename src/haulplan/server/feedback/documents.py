"""What the feedback loop keeps in the database: a fixed number of documents, so it cannot grow."""

import logging
from collections.abc import Mapping
from typing import Any

from haulplan.server.journal import Journal

log = logging.getLogger(__name__)

_VERSION = 1
_PREFIX = "feedback/"


def save(journal: Journal, name: str, body: Any) -> None:
    journal.put(_PREFIX + name, {"version": _VERSION, "body": body})


def saved(documents: Mapping[str, Any], name: str, default: Any) -> Any:
    """All of it can be learned again, so what another version wrote is no reason to stay down."""
    document = documents.get(_PREFIX + name)
    if document is not None and document["version"] != _VERSION:
        log.warning("ignoring what another version stored", extra={"document": _PREFIX + name})
        return default
    return default if document is None else document["body"]
