"""Numbers that are no readings: a logger's codes for "no value", and values of an absurd size."""

import re
import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxevop.campaigns.definition.quantities import sides
from jaxevop.campaigns.files.results import Result
from jaxevop.campaigns.history.record import Record

ABSURD = 1e12
"""No instrument spans so many times its noise, its usual readings and its unit."""

OVERFLOW = 1e30
"""Instruments give an overflow as 9.9e37, 3.4e38 or the like."""

NEAR = 3.0
"""A code is a reading after all if another reading, or a limit, is within this factor of it."""

# Rows of nines, though 99.9 is a purity, and the ends of the integers of 16 and 32 bits.
_CODE = re.compile(r"(-99|-?999)9*(\.9+|\.25)?|-?3276[78]|65535|-?214748364[78]|4294967295")


class NonReading(NamedTuple):
    """A response's cell in a result. One that ``is_absurd`` is too large to compute with."""

    result: Result
    name: str
    value: float
    is_absurd: bool


def non_readings(record: Record, results: Sequence[Result]) -> Iterator[NonReading]:
    """The values in some results that can't be what was measured."""
    for name, response in record.settings.responses.items():
        given = [(x, x.measured[name]) for x in results if name in x.measured]
        known = _known(record, name)
        size = max(response.noise, statistics.median_low([abs(x) for x in known] or [0]))
        codes = {value for _, value in given if is_code(value)}
        known += [value for _, value in given if value not in codes]
        codes = {code for code in codes if not any(1 / NEAR < x / code < NEAR for x in known)}
        for result, value in given:
            is_absurd = size > 0 and abs(value) > ABSURD * max(size, 1)
            if is_absurd or (value in codes and name not in result.beyond):
                yield NonReading(result, name, value, is_absurd)


def is_code(value: float) -> bool:
    """Whether loggers write this number for no value."""
    return abs(value) >= OVERFLOW or _CODE.fullmatch(f"{value:.12g}") is not None


def _known(record: Record, name: str) -> list[float]:
    """A response's limits, and its recorded readings."""
    readings = [x for e in record.experiments for x in e.readings(name)]
    readings += [run.measured[name] for run in record.earlier_runs if name in run.measured]
    return readings + [value for _, value in sides(record.settings.responses[name])]
