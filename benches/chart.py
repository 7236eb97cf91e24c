"""Draws docs/performance.svg from the figures in docs/performance.md."""

import re
from dataclasses import dataclass
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs/performance.md"
CHART = PAGE.with_suffix(".svg")
SPREAD = r"(?: \([^)]*\))?"
FIGURES = rf"([\d.]+){SPREAD} µs each, (\d+){SPREAD} MiB"
LABEL_WIDTH, PANEL_WIDTH, LONGEST_BAR, ROW_HEIGHT, TOP = 130, 300, 220, 32, 64


@dataclass
class Product:
    name: str
    micros: float
    mib: float
    color: str


def products(page: str) -> list[Product]:
    """Each has the first figures that follow its mark."""
    marks = [
        ("plcgate", r"\| 10,000 changing INTs at 100 ms, `batch`", "#1565c0"),
        ("Node-RED", "Node-RED: ", "#78858f"),
        ("EMQX Neuron *", "EMQX Neuron", "#b9c1c7"),
    ]
    found = []
    for name, mark, color in marks:
        figures = re.search(f"{mark}[^\n]*?{FIGURES}", page)
        assert figures, f"{PAGE.name} has no figures of {name}"
        found.append(Product(name, float(figures[1]), float(figures[2]), color))
    return found


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}"{style}>{words}</text>'


def panel(left: int, title: str, unit: str, bars: list[tuple[float, str]]) -> list[str]:
    parts = [text(left, TOP - 10, title, ' font-weight="bold"')]
    longest = max(value for value, _ in bars)
    for row, (value, color) in enumerate(bars):
        top, width = TOP + row * ROW_HEIGHT, LONGEST_BAR * value / longest
        parts.append(f'<rect x="{left}" y="{top}" width="{width:.0f}" height="22" fill="{color}"/>')
        parts.append(text(left + width + 6, top + 16, f"{value:g} {unit}"))
    return parts


def draw(page: str) -> str:
    shown = products(page)
    bottom = TOP + len(shown) * ROW_HEIGHT
    size = f'width="{LABEL_WIDTH + 2 * PANEL_WIDTH}" height="{bottom + 26}"'
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="14" fill="#222">',
        f'<rect {size} fill="#fff"/>',
        text(12, 24, "10,000 changing values every 100 ms, from a PLC to MQTT. Shorter is better."),
        *(text(12, TOP + row * ROW_HEIGHT + 16, product.name) for row, product in enumerate(shown)),
        *panel(LABEL_WIDTH, "CPU for a value", "µs", [(it.micros, it.color) for it in shown]),
        *panel(LABEL_WIDTH + PANEL_WIDTH, "Memory", "MiB", [(it.mib, it.color) for it in shown]),
        text(12, bottom + 14, "* Measured in another run, and over Modbus TCP.", ' font-size="12"'),
        "</svg>",
    ]
    return "\n".join(parts) + "\n"


if __name__ == "__main__":
    CHART.write_text(draw(PAGE.read_text()))
