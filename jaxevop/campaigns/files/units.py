"""Units as people write them. Nothing is converted: a sheet in another unit is refused."""

import functools
import re
from collections.abc import Mapping

from jaxevop.core import checks
from jaxevop.core.csv_text import visible

# What each unit measures. A star allows an SI prefix, and = joins the spellings of one unit.
_UNITS = {
    "pressure": "*pa=pascal *bar barg bara psi psig psia atm torr mmhg inhg mmwater inwater",
    "temperature": "c=celsius=centigrade f=fahrenheit k=kelvin",
    "fraction": "%=percent=pct ‰ ppm ppb ppmv ppmw wt vol fraction",
    "mass": "*g=gram kg=kilogram t=tonne ton lb=lbs=pound oz",
    "volume": "*l=litre=liter cc gal=gallon bbl scf",
    "length": "*m=metre=meter ft=feet inch",
    "time": "*s=sec=second min=minute h=hr=hour d=day",
    "volume/time": "gpm lpm cfm scfm scfh sccm slpm",
    "frequency": "*hz rpm",
    "amount": "*mol",
    "energy": "*j *wh *ev *cal btu",
    "power": "*w=watt hp",
    "voltage": "*v=volt",
    "current": "*a=amp",
    "force": "*n lbf",
    "money": "$=usd €=eur=euro £=gbp ¥",
}
_SPELLINGS = {
    prefix + spelling: (prefix + unit.lstrip("*").split("=")[0], measure)
    for measure, units in _UNITS.items()
    for unit in units.split()
    for spelling in unit.lstrip("*").split("=")
    for prefix in (["", "mega", *"gkhdcmμn"] if unit[0] == "*" else [""])
}
_SYMBOL = re.compile(r"[^\W\d_]+|[%‰$€£¥]")
_WORDS = re.compile(r"(?i)n/?a|[acfjknvw]")  # but A, C and so on are units
_IN_A_SENTENCE = re.compile(r"(?i)(?:\bin\s|\bunits?\s?[:=])\s*([^\s,;.()]{2,}|K\b)")


def same_unit(first: str, second: str) -> bool:
    """Whether two texts spell one unit.

    >>> same_unit("[deg C]", "°C"), same_unit("Bar", "bar"), same_unit("MW", "mW")
    (True, True, False)
    """
    return _spelt(first)[0] == _spelt(second)[0]


def is_unit(text: object) -> bool:
    """Whether a cell is made of well-known units alone.

    >>> is_unit("(lb/hr)"), is_unit("n/a"), is_unit("5 bar"), is_unit("Results")
    (True, False, False, False)
    """
    if not isinstance(text, str) or len(text) > 40:
        return False
    is_a_word = _WORDS.fullmatch(text) and not (len(text) == 1 and text.isupper())
    return _spelt(text)[1] is not None and not is_a_word


def fits(stated: str, unit: str) -> bool:
    """Whether a stated unit agrees with one. A sign alone may be short for wt% or $/h."""
    sign = _spelt(stated)[0]
    return same_unit(stated, unit) or (sign in {*"%$€£¥"} and sign in _spelt(unit)[0])


@functools.lru_cache(1024)
def _spelt(unit: str) -> tuple[str, str | None]:
    """A unit in one spelling, and what it measures if that is known."""
    text = re.sub(r"(?i)^\W?in\s|[()\[\]°^]|deg(rees?)?\.?|\bo(?=[CF]\b)", " ", visible(unit))
    # Case matters only between milli and mega.
    text = re.sub(r"\bM(?=(?i:pa|wh?|j|e?v|hz|n|l)\b|g\b)", "mega", text).casefold()
    text = re.sub(r"\bu(?=[glmsv]\b|mol)", "μ", text).replace("h2o", "water").replace(" per ", "/")
    spelling, measure = (
        "".join(_SYMBOL.sub(lambda x, i=i: _SPELLINGS.get(x[0], (x[0], "?"))[i], text).split())  # type: ignore[misc]
        for i in (0, 1)
    )
    return spelling, measure if re.fullmatch(r"(1/|[a-z])[a-z\d/*·.−-]*", measure) else None


class Units:
    """Checks each unit that one sheet states against those of the settings."""

    def __init__(self, declared: Mapping[str, str]) -> None:
        self._units = {name: (unit, "in the settings") for name, unit in declared.items()}

    def check(self, place: str, name: str, stated: str) -> None:
        """Refuse another unit for a name. Where the settings give none, the sheet's first holds."""
        if name not in self._units and not is_unit(stated):
            return
        unit, source = self._units.setdefault(name, (stated, f"in {place}"))
        if not fits(stated, unit):
            raise ValueError(
                f"{place}: for {name!r} the unit is {checks.show(stated)} here but {unit!r} "
                f"{source}; convert the values, or mend the unit"
            )

    def check_loose(self, place: str, stated: str, nearest: str | None = None) -> None:
        """The same for a unit whose name isn't given. It goes by what the unit measures."""
        measure = _spelt(stated)[1]
        alike = [name for name, (unit, _) in self._units.items() if _spelt(unit)[1] == measure]
        if nearest not in alike and any(fits(stated, unit) for unit, _ in self._units.values()):
            return
        if alike:
            self.check(place, nearest if nearest in alike else alike[0], stated)
        elif nearest and len(stated) > 1:  # a letter alone may be the name of a plant's unit
            self.check(place, nearest, stated)

    def check_remark(self, place: str, text: str) -> None:
        """The same for a title or a note, such as 'all pressures in psi'."""
        for stated in filter(is_unit, _IN_A_SENTENCE.findall(text[:400])):
            self.check_loose(place, stated)
