"""Draws timings as SVG: a dot at each median, and a line to the p99, on a logarithmic scale."""

import math
from html import escape

_WIDTH, _LABELS, _PLOT, _ROW = 880, 290, 540, 20
_TICKS = ("1 µs", "10 µs", "100 µs", "1 ms", "10 ms", "100 ms")
_OURS, _PEER = "#d9480f", "#5c6770"


def draw(groups):
    height = _ROW * (3 + sum(2 + len(group.cases) for group in groups))
    shapes = [f'<rect width="{_WIDTH}" height="{height}" fill="white"/>']
    shapes.append(_text(12, _ROW, "Time for one call: the median, and a line to the p99. Warmside is orange."))
    for power, label in enumerate(_TICKS):
        x = _x_of(10**power)
        shapes.append(f'<path d="M{x} {2 * _ROW}V{height - _ROW - 6}" stroke="#e3e6e8"/>')
        shapes.append(_text(x, height - 10, label, 'text-anchor="middle"'))
    y = _ROW
    for group in groups:
        y += 2 * _ROW
        shapes.append(_text(12, y, group.title, 'font-weight="bold"'))
        for case in group.cases:
            y += _ROW
            shapes += _row(case, y)
    size = f'width="{_WIDTH}" height="{height}" viewBox="0 0 {_WIDTH} {height}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    return "\n".join([head, *shapes, "</svg>\n"])


def _row(case, y):
    colour, median, tail = _PEER if case.is_peer else _OURS, _x_of(case.p50), _x_of(case.p99)
    figure = f"{case.p50 / 1000:.2f} ms" if case.p50 >= 1000 else f"{case.p50:.3g} µs"
    return [
        _text(12, y, case.name.replace("`", "")),
        f'<path d="M{median} {y - 4}H{tail}" stroke="{colour}" stroke-width="2" opacity="0.45"/>',
        f'<circle cx="{median}" cy="{y - 4}" r="4.5" fill="{colour}"/>',
        _text(median - 9, y, figure, f'text-anchor="end" fill="{colour}"'),
    ]


def _x_of(microseconds):
    return round(_LABELS + _PLOT * min(1, math.log10(microseconds) / (len(_TICKS) - 1)))


def _text(x, y, content, attributes=""):
    return f'<text x="{x}" y="{y}" {attributes}>{escape(content)}</text>'
