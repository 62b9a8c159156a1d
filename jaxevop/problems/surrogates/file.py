"""The file that holds a problem whose plant is a surrogate."""

import dataclasses
import os
from typing import Any, cast

import numpy as np

from jaxevop.core.documents import Format
from jaxevop.problems.plant import traits
from jaxevop.problems.surrogates.modelled import Modelled
from jaxevop.problems.surrogates.plant import Surrogate

# Version 2 added the calls, their steps, and the patches.
_FORMAT = Format("surrogate", 2, "the save of a problem, which Problem.load reads")


def write(problem: Modelled, path: str | os.PathLike[str]) -> None:
    """Store the plant and every field that is plain data, and name the other fields."""
    if traits(problem.plant).errors is None:
        raise ValueError("only a surrogate can be saved, since other plants are code; make one")
    fields: dict[str, Any] = {}
    code = []
    for field in dataclasses.fields(problem)[1:]:  # type: ignore[arg-type]
        value = getattr(problem, field.name)
        if value is None or repr(value) == repr(field.default):
            continue
        try:
            fields[field.name] = _plain(value)
        except TypeError:
            code.append(field.name)
    plant = cast(Surrogate, problem.plant).to_json()
    _FORMAT.write(path, {"plant": plant, "fields": fields, "code": code})


def read(path: str | os.PathLike[str], given: dict[str, Any]) -> tuple[dict[str, Any], bool]:
    """A problem's arguments, with those that are given, and whether it was uncertain."""
    content = _FORMAT.read(path)
    if missing := [name for name in content["code"] if name not in {*given, "uncertainty"}]:
        raise ValueError(
            f"the problem in {path} had {' and '.join(missing)}, which a file can't hold; give "
            f"it again, as Problem.load(path, {missing[0]}=...)"
        )
    fields = content["fields"]
    # In version 1 the plant doesn't say on which steps it was fitted, but its problem does.
    steps = {"sizes": fields.get("steps", [0.0] * len(fields["start"])), "origin": fields["start"]}
    plant = Surrogate.from_json({"steps": steps} | content["plant"])
    return {"plant": plant} | fields | given, "uncertainty" in content["code"]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if (array := np.asarray(value)).dtype.kind not in "biufU":
        raise TypeError
    return array.tolist()
