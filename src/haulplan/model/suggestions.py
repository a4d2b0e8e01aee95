"""Help for a misspelt name."""

from collections.abc import Iterable
from difflib import get_close_matches


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """The end of an error message, or nothing if no known name is close.

    >>> "no node 'Lyno'" + did_you_mean("Lyno", ["geneva", "lyon"])
    "no node 'Lyno'; did you mean 'lyon'?"
    """
    spellings = {name.casefold(): name for name in known}
    close = get_close_matches(word[:100].casefold(), spellings, n=1)
    return f"; did you mean {spellings[close[0]]!r}?" if close else ""
