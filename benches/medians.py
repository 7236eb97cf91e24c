"""Makes one row of several runs of a benchmark."""

import re
import statistics

from measure import Row

# Not the digits in a name such as S7 or ser2net.
NUMBER = re.compile(r"(?<![A-Za-z\d])([-+]?\d+(?:,\d{3})*(?:\.\d+)?)(?![A-Za-z]{3})")
# A smaller spread, as a share of the median, is not shown.
LEAST_SPREAD = 0.03


def value_of(number: str) -> float:
    return float(number.replace(",", ""))


def median_number(numbers: tuple[str, ...]) -> str:
    ordered = sorted(numbers, key=value_of)
    low, middle, high = ordered[0], ordered[(len(ordered) - 1) // 2], ordered[-1]
    is_steady = value_of(high) - value_of(low) <= LEAST_SPREAD * abs(value_of(middle))
    return middle if is_steady else f"{middle} ({low}–{high})"


def median_text(texts: list[str]) -> str:
    """The texts differ only in their numbers. Each becomes its median, with the least and the most in brackets."""
    pieces = zip(*(NUMBER.split(text) for text in texts), strict=True)
    return "".join(median_number(same) if place % 2 else same[0] for place, same in enumerate(pieces))


def median_row(runs: tuple[Row, ...]) -> Row:
    """A target is met if most runs met it."""
    verdicts = [run.is_met for run in runs if run.is_met is not None]
    return Row(
        runs[0].work,
        median_text([run.ours for run in runs]),
        median_text([run.beside for run in runs]),
        runs[0].target,
        statistics.median_low(verdicts) if verdicts else None,
    )
