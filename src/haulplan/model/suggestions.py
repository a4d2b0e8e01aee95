"""Help for a misspelt name."""

from collections.abc import Iterable
from difflib import get_close_matches

_MOST_COMPARED = 1000  # comparing is slow, and a table may misspell a node in every row


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """The end of an error message, or nothing if no known name is close.

    >>> "no node 'Lyno'" + did_you_mean("Lyno", ["geneva", "lyon"])
    "no node 'Lyno'; did you mean 'lyon'?"
    """
    spellings = {name.casefold(): name for name in known}
    if len(spellings) > _MOST_COMPARED:
        ends = word[:2].casefold(), word[-2:].casefold()
        alike = [name for name in spellings if name.startswith(ends[0]) or name.endswith(ends[1])]
        spellings = {name: spellings[name] for name in alike[:_MOST_COMPARED]}
    close = get_close_matches(word[:100].casefold(), spellings, n=1)
    return f"; did you mean {spellings[close[0]]!r}?" if close else ""
