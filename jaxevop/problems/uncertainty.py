"""Plant parameters and starts that differ from campaign to campaign."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.core.pytree import Numbers, Pytree, static
from jaxevop.core.snapshot import Snapshot, unwrapped

MAX_PLANTS = 100_000
_TRIAL_DRAWS = 1000

Box = tuple[Numbers, Numbers]


class Uncertainty(Pytree):
    """Where each campaign gets its ``params`` and ``start`` from.

    Attributes:
        listed: For each of the two that is given as a list, arrays with a row for each plant.
        samplers: For each that is drawn, its name and ``draw(key)``.
        optimal_costs: Each listed plant's, if known.
        plants: The length of the lists, if there are any.
        varied: The names of the settings that this overrides, such as ``params.k1``.
    """

    listed: dict[str, Any]
    samplers: tuple[tuple[str, Callable[[Array], Any]], ...] = static()
    optimal_costs: Numbers | None
    plants: int | None = static()
    varied: tuple[str, ...] = static()

    def sets(self, name: str) -> bool:
        """Whether a setting's nominal value is overridden."""
        return any(f"{name}.".startswith(f"{varied}.") for varied in self.varied)

    def renewed(self) -> "Uncertainty":
        """The same with its samplers as they are now."""
        samplers = tuple((name, Snapshot.of(unwrapped(draw))) for name, draw in self.samplers)
        return self.replace(samplers=samplers)

    def draw(self, nominal: Any, box: Box, key: Array, index: Numbers | None) -> dict[str, Any]:
        """The fields of one campaign's problem."""
        keys = dict(zip(("plant", "params", "start"), jax.random.split(key, 3), strict=True))
        fields = {name: _as_arrays(name, draw(keys[name])) for name, draw in self.samplers}
        if self.plants is not None:
            if index is None:
                index = jax.random.randint(keys["plant"], (), 0, self.plants)
            listed = dict(self.listed)
            if self.optimal_costs is not None:
                listed["optimal_cost"] = self.optimal_costs
            row = index % self.plants
            fields |= jax.tree.map(lambda rows: jnp.asarray(rows)[row], listed)
        if "params" in fields:
            fields["params"] = _merged(nominal, fields["params"])
        if "start" in fields:  # a start drawn outside the box makes its campaign fail
            inside = (fields["start"] >= box[0]) & (fields["start"] <= box[1])
            fields["start"] = jnp.where(inside, fields["start"], jnp.nan)
        return fields


def build_uncertainty(
    nominal: Any, box: Box, params: Any, start: Any, optimal_cost: Any, plants: Any, seed: int
) -> Uncertainty:
    """Check the arguments of ``Problem.uncertain``, and draw the plants that it asks for."""
    given = {name: x for name, x in (("params", params), ("start", start)) if x is not None}
    given = {name: Snapshot.of(x) for name, x in given.items()}
    if not given:
        raise ValueError("nothing is uncertain; give params, start or both")
    if params is not None and nominal is None:
        raise ValueError("the plant has no params to vary; write it as plant(u, params), give some")
    if plants is not None:
        plants = checks.integer("plants", plants, 1, MAX_PLANTS)
    keys = jax.random.split(jax.random.key(checks.seed(seed)), (2, plants or _TRIAL_DRAWS))
    rows = {
        name: _rows(name, _sampled(name, source, key) if callable(source) else source, nominal)
        for (name, source), key in zip(given.items(), keys, strict=False)
    }
    if start is not None:
        _check_starts(rows["start"], box)
    drawn = {name: source for name, source in given.items() if callable(source) and not plants}
    listed = {name: rows[name] for name in given if name not in drawn}
    if optimal_cost is not None:
        if not listed or "params" in drawn:
            raise ValueError(
                "optimal_cost needs a list of plants; give plants=..., or params as arrays"
            )
        if callable(optimal_cost):
            optimal_cost = _optimal_costs(optimal_cost, nominal, listed)
        optimal_cost = checks.vector("optimal_cost", optimal_cost)
    lengths = {len(x) for x in jax.tree.leaves((listed, optimal_cost))} | ({plants} - {None})
    if len(lengths) > 1:
        raise ValueError(f"the lists have lengths {sorted(lengths)}; give one row for each plant")
    plants = (
        checks.integer("the number of plants", lengths.pop(), 1, MAX_PLANTS) if listed else None
    )
    varied = [name for name in given if not isinstance(rows[name], dict)]
    varied += [f"params.{name}" for name in rows["params"]] if len(varied) < len(given) else []
    return Uncertainty(listed, tuple(drawn.items()), optimal_cost, plants, tuple(varied))


def _optimal_costs(find: Callable[[Any], Any], nominal: Any, listed: dict[str, Any]) -> list[Any]:
    rows, count = listed.get("params"), min(map(len, jax.tree.leaves(listed)))
    if rows is None:
        return [find(nominal)] * count
    each = (jax.tree.map(operator.itemgetter(i), rows) for i in range(count))
    return [find(_merged(nominal, params)) for params in each]


def _as_arrays(name: str, drawn: Any) -> Any:
    return jnp.asarray(drawn, float).reshape(-1) if name == "start" else drawn


def _merged(nominal: Any, params: Any) -> Any:
    return nominal | params if isinstance(nominal, dict) and isinstance(params, dict) else params


def _sampled(name: str, draw: Callable[[Array], Any], keys: Array) -> Any:
    try:
        return jax.jit(jax.vmap(lambda key: _as_arrays(name, draw(key))))(keys)
    except Exception as error:
        raise ValueError(
            f"JAX can't trace the sampler for {name} ({checks.cause(error)}); write it as "
            "draw(key) with jax.random, or give arrays"
        ) from error


def _rows(name: str, rows: Any, nominal: Any) -> Any:
    """Lists as arrays, checked to have the nominal shapes behind their first axis."""
    if name == "start":
        return checks.array("start", rows)
    if isinstance(nominal, dict) and isinstance(rows, dict):
        nominal = {key: nominal[checks.choice("plant parameter", key, nominal)] for key in rows}

    def check(path: Any, one: Any, many: Any) -> Numbers:
        label, shape = f"params{jax.tree_util.keystr(path)}", np.shape(one)
        many = checks.array(label, many)
        if many.ndim == 0 or many.shape[1:] != shape:
            raise ValueError(
                f"{label} needs a row of shape {shape} for each plant, not {many.shape}"
            )
        return many

    try:
        jax.tree.map(lambda one, many: None, nominal, rows)
    except ValueError:
        raise ValueError("params must have the structure of the problem's own params") from None
    return jax.tree.map_with_path(check, nominal, rows)


def _check_starts(starts: Numbers, box: Box) -> None:
    if starts.shape[1:] != box[0].shape:
        raise ValueError(f"start needs {len(box[0])} inputs for each plant, not {starts.shape}")
    outside = np.any((starts < box[0]) | (starts > box[1]), axis=1)
    if outside.any():
        raise ValueError(
            f"the start {checks.show(starts[outside][0])} is outside the box; keep all starts "
            "between lower and upper"
        )
