"""In how many orders of n packets exactly k are directly followed by their successor (section 5.4)."""

from math import comb
from typing import Literal

import numpy as np

from haulplan.algorithms._checks import InvalidProblemError, check_method, check_whole

Method = Literal["closed-form", "recurrence"]

# Beyond these a count would take minutes to hours.
_MOST_PACKETS = 100_000
_MOST_PACKETS_IN_LONG_ROWS = 5_000


def count_orders(n: int, k: int, modulus: int | None = None, method: Method = "closed-form") -> int:
    """The exact count, of about n log n digits, or its remainder.

    `recurrence` inserts one packet after another, in O(n^2) operations. `closed-form` takes O(n): it
    chooses the k pairs, glues each together, and orders the n - k pieces so that no further pair forms.

    >>> [count_orders(4, k) for k in range(5)]
    [11, 9, 3, 1, 0]
    >>> count_orders(21, 0) > 2**63, count_orders(4, 0, modulus=7, method="recurrence")
    (True, 4)
    """
    check_method(method, _COUNTS)
    _check(n, k)
    if modulus is not None:
        check_whole("the modulus", modulus, 1)
    count = _COUNTS[method](n, k, modulus) if k < n else 0
    return count % modulus if modulus else count


def example_order(n: int, k: int) -> list[int] | None:
    """One such order of the packets 0 to n - 1, if there is any. O(n).

    >>> example_order(5, 2)
    [2, 3, 4, 1, 0]
    """
    _check(n, k)
    return [*range(n - k - 1, n), *reversed(range(n - k - 1))] if k < n else None


def _check(n: int, k: int) -> None:
    check_whole("n", n, 1)
    check_whole("k", k, 0)
    if n > _MOST_PACKETS:
        raise InvalidProblemError(f"n must be at most {_MOST_PACKETS:,}, not {n:,}")


def _by_closed_form(n: int, k: int, modulus: int | None) -> int:
    before, pairless = 0, 1  # the orders without a pair, of one piece fewer and of as many as so far
    for pieces in range(2, n - k + 1):
        before, pairless = pairless, (pieces - 1) * pairless + (pieces - 2) * before
        if modulus:
            pairless %= modulus
    return comb(n - 1, k) * pairless


def _by_recurrence(n: int, k: int, modulus: int | None) -> int:
    fits_words = modulus is not None and modulus * (n + 1) < 2**63
    if not fits_words and n > _MOST_PACKETS_IN_LONG_ROWS:
        raise InvalidProblemError(
            f"the recurrence takes n up to {_MOST_PACKETS_IN_LONG_ROWS:,} unless there is a modulus below "
            f"2**63 / (n + 1); the closed form has no such limit"
        )
    row = np.zeros(n + 2, dtype=np.int64 if fits_words else object)  # k pairs at place k + 1
    row[1] = 1
    counting = np.arange(n + 1).astype(row.dtype)
    for i in range(2, n + 1):
        # The new packet goes where it changes nothing, or splits a pair, or follows its predecessor.
        new = counting[:i][::-1] * row[1 : i + 1] + counting[1 : i + 1] * row[2 : i + 2] + row[:i]
        row[1 : i + 1] = new % modulus if modulus else new
    return int(row[k + 1])


_COUNTS = {"closed-form": _by_closed_form, "recurrence": _by_recurrence}
