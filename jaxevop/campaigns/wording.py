"""Lists, settings and estimates as a campaign's messages give them."""

import itertools
import math
from collections.abc import Collection, Sequence

from jaxevop.campaigns.definition.settings import Point, Settings
from jaxevop.campaigns.history.record import Experiment, Record

_LISTED = 8


def listed(words: Collection[object]) -> str:
    """Words with commas between, and a count in place of too many."""
    rest = f" and {len(words) - _LISTED:,} more" if len(words) > _LISTED else ""
    return ", ".join(map(str, itertools.islice(words, _LISTED))) + rest


def numbered(experiments: Sequence[Experiment]) -> str:
    """Such as 'experiments 2, 3'."""
    return f"experiment{'s' * (len(experiments) != 1)} {listed([e.number for e in experiments])}"


def located(settings: Settings, point: Point) -> str:
    """Some inputs' settings, with their units."""
    return ", ".join(f"{name} = {settings.shown(name, value)}" for name, value in point.items())


def largest(record: Record) -> str:
    """The reading that is largest for its noise, with its experiment."""
    runs, settings = [e for e in record.experiments if e.is_valid], record.settings
    e, name = max(
        ((e, name) for e in runs for name in settings.needed if name in e.measured),
        key=lambda x: abs(x[0].measured[x[1]]) / (settings.responses[x[1]].noise or 1),
    )
    return f"{name} = {e.measured[name]:.12g} in experiment {e.number}"


def with_error(value: float, error: float, unit: str = "", sign: str = "") -> str:
    """A value to the last digit of its error, which has two.

    >>> with_error(400.26, 12.3, "ppm"), with_error(0.5, 0.0413, sign="+")
    ('400 ± 12 ppm', '+0.500 ± 0.041')
    """
    digits = 1 - math.floor(math.log10(float(f"{max(error, 1e-9 * abs(value)):.2g}") or 1))
    form = f".{max(digits, 0)}f" if -9 < digits < 9 else ".10g"
    value, error = round(value, digits) + 0.0, round(error, digits)
    return f"{value:{sign}{form}} ± {error:{form}} {unit}".rstrip()
