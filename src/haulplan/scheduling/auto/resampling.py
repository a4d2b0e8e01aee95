"""Making a few requests stand for the many that might have come instead.

Most bytes come in a few large requests. In a short history it is chance which links these crossed, so
prices learned from it are far too high on some links and nothing on others.
"""

from collections.abc import Sequence

import numpy as np

from haulplan.scheduling.auto.hindsight import Asked


def resampled(asked: Sequence[Asked], widths_bytes_per_s: Sequence[float], copies: int) -> list[Asked]:
    """The same traffic in `copies` times as many requests, of which all but the first lot swap their ends.

    No new pair of ends is made up. A size is scaled to the width of its new route as far as sizes
    have followed widths so far.
    """
    log_widths, log_sizes = np.log(widths_bytes_per_s), np.log([each.size_bytes for each in asked])
    log_widths -= log_widths.mean()
    spread = float(log_widths @ log_widths)
    slope = float(np.clip(log_widths @ log_sizes / spread, 0.0, 1.0)) if spread > 1e-9 else 0.0
    own, chance, swapped = np.arange(len(asked)), np.random.default_rng(0), []
    for others in (own, *(chance.permutation(own) for _ in range(copies - 1))):
        scales = np.exp(slope * (log_widths[others] - log_widths)) / copies
        swapped += [
            each._replace(
                size_bytes=each.size_bytes * scale, profit=each.profit * scale, ends=asked[other].ends
            )
            for each, other, scale in zip(asked, others.tolist(), scales.tolist(), strict=True)
        ]
    return swapped
