"""A campaign's algorithm, as its settings name it and as its record keeps it.

A record holds no code. A built-in algorithm whose settings are numbers and words is kept by its
name, in a shield or not. Of any other, the record has only a description, against which the one
that is passed on opening is checked.
"""

import dataclasses
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxevop.algorithms import ALGORITHMS, Algorithm
from jaxevop.algorithms.settings import check_declared
from jaxevop.algorithms.shielded import Shielded
from jaxevop.core import checks
from jaxevop.core.csv_text import visible
from jaxevop.core.pytree import Pytree

DEFAULT = "pooled"


class NotPassedError(ValueError):
    """The algorithm that a record describes was not passed. The record itself is sound."""


def chosen(content: Mapping[str, Any], others: Collection[str], passed: Any) -> Algorithm:
    """The algorithm of some settings.

    Args:
        content: The settings. ``algorithm`` is a name, an ``Algorithm``, or a description.
        others: The keys that aren't the algorithm's.
        passed: The algorithm that a description stands for.
    """
    entry = content.get("algorithm", DEFAULT)
    given = {k: v for k, v in content.items() if k not in (*others, "algorithm", "shield")}
    if isinstance(entry, Mapping):
        check_same(entry, passed)
        algorithm = passed.replace(**_known(given, type(passed), others)) if given else passed
    elif isinstance(entry, Algorithm):
        algorithm = _as_given(entry, given, others)
    else:
        if "algorithm" not in content:  # it may be mistyped, which is no fault of the default
            every = {name for kind in ALGORITHMS.values() for name in options(kind)}
            check_keys("the settings", given, ("algorithm", "shield", *others, *sorted(every)))
        kind = ALGORITHMS[checks.choice("algorithm", visible(str(entry)).lower(), ALGORITHMS)]
        algorithm = kind(**_known(given, kind, others))
    if algorithm.noise_factor(np.int32(2)) != 1:  # type: ignore[arg-type]
        raise ValueError(
            "anneal = True is not possible here, since a real plant's noise doesn't shrink; write "
            'anneal = "radius" to shrink the radius alone'
        )
    if (shield := content.get("shield")) is None:
        return algorithm
    if not isinstance(shield, Mapping) or "lipschitz" not in shield:
        raise ValueError("shield must be a table such as shield = { lipschitz = [[100, 4]] }")
    check_keys("shield", shield, options(Shielded))
    return Shielded(algorithm, **shield)


def as_keys(algorithm: Algorithm) -> dict[str, Any]:
    """The keys that ``chosen`` takes. Defaults are given, since a later release may change them."""
    inner = algorithm.algorithm if type(algorithm) is Shielded else algorithm
    name = next((name for name, kind in ALGORITHMS.items() if type(inner) is kind), None)
    own = _plain(inner) if name else None
    if own is None:
        return {"algorithm": description(algorithm)}
    shield = {} if inner is algorithm else {"shield": _plain(algorithm)}
    return {"algorithm": name, **own, **shield}


def description(algorithm: Algorithm) -> dict[str, str]:
    """Its class and each of its settings, as text. Of a function, it says only that it is one."""

    def entries(path: str, value: Any) -> Iterator[tuple[str, str]]:
        if isinstance(value, Pytree):
            yield path or "class", type(value).__name__
            for name in (x.name for x in dataclasses.fields(value) if x.init):  # type: ignore[arg-type]
                yield from entries(f"{path}.{name}".lstrip("."), vars(value)[name])
        else:
            leaves = [_text(x) for x in jax.tree.leaves(value)]
            yield path, ", ".join(leaves) or "none"

    return dict(entries("", algorithm))


def check_same(described: Mapping[str, Any], passed: Any) -> None:
    """Require the algorithm of a description. It may have gained settings since."""
    name = described.get("class", "an algorithm")
    if not isinstance(passed, Algorithm):
        found = "" if passed is None else f", not {checks.show(passed)}"
        raise NotPassedError(
            f"the campaign runs {name}, and a record holds no code; pass the algorithm again, as "
            f"in Campaign(directory, algorithm=...) or --algorithm file.py:name{found}"
        )
    now = description(passed)
    for key in (key for key in described if now.get(key) != described[key]):
        raise NotPassedError(
            f"the campaign runs {name} with {key} = {described[key]}, but the algorithm that was "
            f"passed has {now.get(key, 'none')}; open it with the same one, and then amend that"
        )


def options(kind: type[Algorithm]) -> list[str]:
    """The names of an algorithm's settings, but for an algorithm inside it."""
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    return [field.name for field in fields if field.init and field.name != "algorithm"]


def check_keys(where: str, table: Mapping[str, Any], known: Collection[str]) -> None:
    """Refuse a key that isn't known, and name the nearest that is."""
    for key in table:
        if key not in known:
            raise ValueError(f"in {where}: {checks.unknown('key', key, known)}")


def _known(given: dict[str, Any], kind: type[Algorithm], others: Collection[str]) -> dict[str, Any]:
    if "radius" in given and "radius" not in options(kind):  # the template has one
        given = {key: value for key, value in given.items() if key != "radius"}
        text = f"{kind.__name__} has no setting radius, so that key is ignored and limits no move"
        warnings.warn(text, stacklevel=1)
    check_keys("the settings", given, ("algorithm", "shield", *others, *options(kind)))
    return given


def _as_given(algorithm: Algorithm, given: dict[str, Any], others: Collection[str]) -> Algorithm:
    """Settings beside an object must agree with it, or it couldn't be passed again as it is."""
    check_declared(algorithm)
    own = dict(vars(algorithm))
    if "radius" in given and (radius := algorithm.nominal_radius()) is not None:
        own.setdefault("radius", radius)
    for key in given.keys() & own.keys():
        if not np.array_equal(given[key], own[key]):
            raise ValueError(
                f"the settings have {key} = {checks.show(given[key])}, but the algorithm that was "
                f"passed has {checks.show(own[key])}; leave it out of the settings"
            )
    _known({key: value for key, value in given.items() if key not in own}, type(algorithm), others)
    return algorithm


def _plain(algorithm: Algorithm) -> dict[str, Any] | None:
    """Its settings for JSON, or None if one is neither numbers nor a word."""
    values = {name: vars(algorithm)[name] for name in options(type(algorithm))}
    arrays = {name: np.asarray(value) for name, value in values.items() if value is not None}
    if any(x.dtype == object for x in arrays.values()):
        return None
    return {name: x.tolist() for name, x in arrays.items()}


def _text(leaf: Any) -> str:
    if callable(leaf):
        return "a function"
    array = np.asarray(leaf)
    if array.dtype.kind in "iuf":  # to the digits of float32, in which it may be given next time
        return " ".join(f"{x:.6g}" for x in array.ravel().tolist())
    return type(leaf).__name__ if array.dtype == object else str(leaf)
