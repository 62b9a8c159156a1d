"""Rows that sum up a table, known by their labels or by their arithmetic."""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal

import numpy as np

from jaxevop.campaigns.files.results import Result

MOST = 12
"""Only so many rows at the end of a table are tested by arithmetic."""

_STATISTICS = (
    r"(sub)?total|sum|summe|mean|average|ave?g?|median|mittel(wert)?|moyenne|media|promedio|ø"
    r"|r?sd|st\.?d\.?( ?ev| ?dev)?(\.[sp])?|(standard|st\.?|std\.?) ?(deviation|dev|error)|variance"
)
_OTHERS = (
    r"min(imum)?|max(imum)?|lowest|highest|range|count|cv|var|sem|quartile|percentile"
    r"|limit|spec(ification)?|target|[ul][sc]l"
)
# Such as "Grand total:", "Averages" or "Mean of runs (n = 4)".
_FORM = (
    r"(?i)\W*((grand|overall|column|upper|lower|daily|weekly) )?({})s?"
    r"( (value|(of|for|over) .*))?\W*(\(.*\))?\W*"
)
_STATISTIC, _LABEL = (
    re.compile(_FORM.format(x)) for x in (_STATISTICS, f"{_STATISTICS}|{_OTHERS}")
)


def is_statistic(cell: object) -> bool:
    """Whether a cell names a mean, a sum or a spread."""
    return isinstance(cell, str) and _STATISTIC.fullmatch(cell[:80]) is not None


def is_label(cell: object) -> bool:
    """The same, or an extreme, a count or a limit."""
    return isinstance(cell, str) and _LABEL.fullmatch(cell[:80]) is not None


def statistics_among(results: Sequence[Result], is_named: Sequence[bool]) -> list[Result]:
    """The last rows whose every value is one statistic of the rows above, in any language.

    ``is_named`` says which of the last rows are known to be runs.
    """
    found: list[Result] = []
    end = len(results)
    for i, is_a_run in enumerate(is_named, len(results) - len(is_named)):
        # With fewer than three rows above, a run could match by chance.
        if i >= 3 and not is_a_run and _sums_up(results[i], results[: min(i, end)]):
            found.append(results[i])
            end = min(i, end)
    return found


def _sums_up(row: Result, runs: Sequence[Result]) -> bool:
    values, above = row.settings | row.measured, [x.settings | x.measured for x in runs]
    if row.ending or not row.measured or values in above:
        return False
    return bool(np.all([list(_matches(name, x, above)) for name, x in values.items()], 0).any())


def _matches(name: str, value: float, above: list[dict[str, float]]) -> Iterator[bool]:
    """Whether a value is each statistic of its column, to the digits that it has."""
    x = np.array([run[name] for run in above if name in run])
    digit = 10.0 ** min(int(Decimal(f"{value:.12g}").as_tuple().exponent), 0)
    for statistic in (np.mean, np.median, np.min, np.max, np.sum, np.ptp, np.std, _sample_std):
        yield len(x) > 1 and abs(statistic(x) - value) <= 0.51 * digit


def _sample_std(x: np.ndarray) -> float:
    return float(np.std(x, ddof=1))
