"""Draws a forecast after the end of its series, as text or as SVG."""

from collections.abc import Callable
from html import escape

import numpy as np

from haulplan.forecasting.load import Floats, Forecast
from haulplan.model.units import format_duration

_PAST_PER_FUTURE = 3
_LEAST_PAST_STEPS = 48
_WIDTH, _HEIGHT, _LEFT, _MARGIN = 900, 320, 110, 30


def text_plot(values: Floats, forecast: Forecast, label: Callable[[float], str]) -> list[str]:
    columns, rows = 64, 10
    past, mean, upper, top = _layers(values, forecast)
    parts = np.array_split(np.arange(len(past)), min(columns, len(past)))
    canvas = np.full((rows, len(parts)), " ")
    for layer, mark in ((upper, "-"), (mean, "o"), (past, "*")):
        for column, part in enumerate(parts):
            if not np.isnan(layer[part]).all():
                canvas[round(np.nanmean(layer[part]) / top * (rows - 1)), column] = mark
    labels = [label(top), *[""] * (rows - 2), label(0)]
    width = max(map(len, labels))
    lines = [
        f"{text:>{width}} |{''.join(row)}".rstrip() for text, row in zip(labels, canvas[::-1], strict=True)
    ]
    return [*lines, f"{'':{width}}  * past   o forecast   - upper quantile"]


def svg_plot(values: Floats, forecast: Forecast, step_s: float, label: Callable[[float], str]) -> str:
    past, mean, upper, top = _layers(values, forecast)
    ahead, right, bottom = len(forecast.mean), _WIDTH - _MARGIN, _HEIGHT - _MARGIN
    xs = np.linspace(_LEFT, right, len(past))

    def text(x: float, y: float, words: str, anchor: str, colour: str = "#333") -> str:
        return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" fill="{colour}">{escape(words)}</text>'

    shapes = [f'<rect width="{_WIDTH}" height="{_HEIGHT}" fill="white"/>']
    for share in (0, 0.5, 1):
        y = bottom - share * (bottom - _MARGIN)
        shapes += [
            f'<path d="M{_LEFT} {y}H{right}" stroke="#ddd"/>',
            text(_LEFT - 8, y + 4, label(share * top), "end"),
        ]
    layers = (past, "past", "#333333"), (mean, "forecast", "#0072b2"), (upper, "upper quantile", "#d55e00")
    for index, (layer, name, colour) in enumerate(layers):
        ys = bottom - layer / top * (bottom - _MARGIN)
        # `h0` with round caps draws a value between two gaps as a dot.
        moves = (
            f"{'L' if i and not np.isnan(ys[i - 1]) else 'M'}{xs[i]:.1f} {ys[i]:.1f}h0"
            for i in np.flatnonzero(~np.isnan(ys))
        )
        style = f'fill="none" stroke="{colour}" stroke-width="1.5" stroke-linecap="round"'
        shapes += [
            f'<path d="{"".join(moves)}" {style}/>',
            text(_LEFT + 90 * index, 18, name, "start", colour),
        ]
    shapes += [
        text(_LEFT, bottom + 20, f"-{format_duration((len(past) - ahead - 1) * step_s)}", "start"),
        text(xs[-ahead - 1], bottom + 20, "last value", "end"),
        text(right, bottom + 20, f"+{format_duration(ahead * step_s)}", "end"),
    ]
    head = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {_WIDTH} {_HEIGHT}"'
    return "\n".join([f'{head} font-family="sans-serif" font-size="13">', *shapes, "</svg>\n"])


def _layers(values: Floats, forecast: Forecast) -> tuple[Floats, Floats, Floats, float]:
    """The recent past, the mean and the upper quantile on one axis of steps, and their greatest value."""
    shown = values[-max(_PAST_PER_FUTURE * len(forecast.mean), _LEAST_PAST_STEPS) :]
    past = np.concatenate([shown, np.full(len(forecast.mean), np.nan)])
    mean, upper = (np.concatenate([np.full(len(shown), np.nan), each]) for each in forecast)
    return past, mean, upper, float(np.nanmax([past, upper])) or 1.0
