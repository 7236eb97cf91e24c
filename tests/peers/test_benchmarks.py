"""The arithmetic behind the published figures."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2] / "benches"))

import chart
from measure import Row
from medians import median_row


def test_each_figure_is_a_median_with_its_spread():
    runs = [
        ("1,200 values/s, 0.31 µs", 28, True),
        ("990 values/s, 0.25 µs", 28, False),
        ("1,010 values/s, 0.40 µs", 28, False),
    ]
    row = median_row(tuple(Row("work", ours, f"S7 and ser2net: {mib} MiB", "1 s", met) for ours, mib, met in runs))
    assert row == Row("work", "1,010 (990–1,200) values/s, 0.31 (0.25–0.40) µs", "S7 and ser2net: 28 MiB", "1 s", False)


def test_the_chart_shows_the_figures_of_its_page():
    assert chart.CHART.read_text() == chart.draw(chart.PAGE.read_text()), "run python benches/chart.py"
