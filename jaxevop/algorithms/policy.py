"""An algorithm whose numbers a function sets anew in each cycle."""

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.domain import Probes
from jaxevop.algorithms.protocol import Algorithm
from jaxevop.algorithms.seen import Seen, seen_first, seen_next
from jaxevop.algorithms.wrapper import Wrapper
from jaxevop.core import checks, pytree, random
from jaxevop.core.pytree import Numbers, choose, stored, unchecked
from jaxevop.core.task import Status, Task


class PolicyState(NamedTuple):
    """What a ``Policy`` carries from one cycle to the next.

    Attributes:
        inner: The state of its algorithm.
        settings: The numbers for the coming cycle.
        seen: What they were chosen from.
        first: The first measurement.
        key: The two words from which exploration is drawn.
        valid: Whether all numbers so far were finite and not negative.
    """

    inner: Any
    settings: dict[str, Array]
    seen: Seen
    first: Array
    key: Array
    valid: Array


class PolicyInfo(NamedTuple):
    """One cycle: the algorithm's ``report`` and three of its fields, and the policy's choice.

    Attributes:
        settings: The numbers with which the cycle ran; 0 once the function has given a bad one.
        seen: What they were chosen from.
    """

    status: Array
    upper_bound: Array
    backoff: Array
    settings: dict[str, Array]
    seen: Seen
    report: Any


class Policy(Wrapper):
    """An algorithm whose numbers a function sets before each cycle, from what has been measured.

    It is an ordinary algorithm, with no randomness of its own. ``expectation`` gives the gradient
    in ``params``, at a cost that hardly depends on how many there are. A number that is negative
    or not finite makes the campaign fail. Where the function sets the radius, the algorithm's own
    stands for it as the nominal one, and changing that scales all that the function gives.

    A policy that sets the radius can't keep to an input's steps. The function's second argument,
    ``seen``, has points in scaled inputs and outputs in σ:

    - ``cycle``: the number of the coming cycle, from 1.
    - ``reference`` and ``move``, shape ``(n,)``: the recommendation, and its change in the last
      cycle.
    - ``slack`` and ``backoff``, shape ``(m,)``: how far each constraint's upper bound lies below
      its limit, and how far the algorithm wants it.
    - ``slopes``, shape ``(1 + m, n)``: the estimated slopes of the cost and the constraints.
    - ``gain``: how far the measured cost has fallen since the start.
    - ``features``, shape ``(8,)``: numbers of a size near 1 that sum these up for a network,
      whatever the size of the problem.

    Attributes:
        algorithm: It runs the cycles, and gives the numbers that the function doesn't.
        function: ``function(params, seen)`` gives a dict such as ``{"radius": 0.02}``. It must be
            smooth in ``params``, since JAX differentiates it.
        params: Any pytree of arrays.
        exploration: Only a gradient uses this. It multiplies each number in each cycle by
            ``exp(exploration · z)``, with z standard normal, and is the slope of the mean under
            that noise.

    >>> import jaxevop as je
    >>> shrinking = Policy(je.Evop(), lambda first, seen: {"radius": first / seen.cycle}, 0.06)
    >>> trace = je.run(je.problems.quadratic(), shrinking, jax.random.key(0), cycles=3)
    >>> [round(float(x), 3) for x in trace.info.settings["radius"]]
    [0.06, 0.03, 0.02]
    """

    function: Callable[[Any, Seen], dict[str, Numbers]] = pytree.function()
    params: Any = None
    _: KW_ONLY
    exploration: Numbers = 0.1
    _explores: bool = dataclasses.field(default=False, init=False, metadata={"static": True})
    _radius_factor: Numbers | None = dataclasses.field(default=None, init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.algorithm, Algorithm) or isinstance(self.algorithm, Policy):
            raise ValueError(
                "a Policy sets the numbers of a plain algorithm, such as jaxevop.Evop(), not "
                f"{checks.show(self.algorithm)}"
            )
        if not callable(self.function):
            raise ValueError(
                f"function must be function(params, seen), not {checks.show(self.function)}"
            )
        for leaf in jax.tree.leaves(self.params):
            if not isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array):
                raise ValueError(
                    f"params must hold arrays alone, not {checks.show(leaf)}; leave the rest of a "
                    "model to the function, as with equinox.partition"
                )
        self._store(exploration=checks.positive("exploration", self.exploration), _explores=False)
        self._store(_radius_factor=None)

    @property
    def learns_contexts(self) -> bool:  # type: ignore[override]
        return self.algorithm.learns_contexts

    def inner(self, state: PolicyState) -> Algorithm:
        """The algorithm with the coming cycle's numbers."""
        return self._with(state.settings)

    def with_inner_state(self, task: Task, state: PolicyState, inner: Any) -> PolicyState:
        """The policy sees the new reference."""
        seen = state.seen._replace(reference=self.inner(state).reference(task, inner))
        return state._replace(inner=inner, seen=seen)

    def init(self, task: Task, measured: Array, key: Array) -> PolicyState:
        """The algorithm's first state, with the first cycle's numbers."""
        first, words = jnp.asarray(measured, float), random.key_words(key)
        seen = seen_first(task, first)
        settings, valid = self._decide(seen, words)
        inner = self._with(settings).init(task, measured, key)
        return PolicyState(inner, settings, seen, first, words, valid)

    def ask(self, task: Task, state: PolicyState) -> Probes:
        """The algorithm's probes, with this cycle's numbers."""
        points, made = super().ask(task, state)
        return Probes(points, made & state.valid)

    def tell(
        self, task: Task, state: PolicyState, probes: Probes, measured: Array
    ) -> tuple[PolicyState, PolicyInfo]:
        """The algorithm's step, and then the next cycle's numbers."""
        now = self.inner(state)
        inner, report = told = now.tell(task, state.inner, probes, measured)
        seen = seen_next(task, state.first, state.seen, now, told, probes, measured)
        settings, valid = self._decide(seen, state.key)
        inner = self._with(settings).state_from(now, inner)
        status = jnp.where(state.valid, report.status, Status.FAILED.value).astype(jnp.int32)
        chosen = {name: jnp.where(state.valid, x, 0) for name, x in state.settings.items()}
        info = PolicyInfo(status, report.upper_bound, report.backoff, chosen, state.seen, report)
        return PolicyState(inner, settings, seen, state.first, state.key, state.valid & valid), info

    def reference(self, task: Task, state: PolicyState) -> Array:
        """The algorithm's."""
        return state.seen.reference

    def lattice_spacing(self, task: Task) -> Numbers | None:
        """The algorithm's, unless the function sets the radius."""
        spacing = super().lattice_spacing(task)
        return None if spacing is None or self._sets_radius(task) else spacing

    def check_steps(self, task: Task) -> None:
        """The algorithm's check, which holds only for its own radius."""
        if self._sets_radius(task):
            raise ValueError(
                "a Policy that sets the radius doesn't keep to steps; let it set other numbers, or "
                "leave the steps out"
            )
        super().check_steps(task)

    def with_nominal_radius(self, radius: Numbers) -> Self:
        """A copy in which the algorithm's radius, and any that the function gives, are scaled."""
        before = 1.0 if self._radius_factor is None else self._radius_factor
        changed = super().with_nominal_radius(radius)
        return unchecked(changed, _radius_factor=before * radius / self.nominal_radius())

    def with_exploration(self, on: Numbers) -> Self:
        """The policy with noise on its numbers, around an algorithm that explores if it can."""
        policy = super().with_exploration(on) or self
        return unchecked(policy, exploration=jnp.where(on, self.exploration, 0), _explores=True)

    def log_likelihood(self, report: PolicyInfo) -> Array:
        """That of the numbers with which a cycle ran. A number of 0 has no noise."""
        deviation, total = jax.lax.stop_gradient(self.exploration), jnp.zeros(())
        for name, wanted in self._wanted(report.seen).items():
            used = report.settings[name]
            drawn = (used > 0) & (wanted > 0)
            shock = jnp.log(jnp.where(drawn, used, 1) / jnp.where(drawn, wanted, 1)) / deviation
            total -= jnp.sum(shock**2) / 2
        if self.algorithm.with_exploration(True) is None:
            return total
        return total + self._with(report.settings).log_likelihood(report.report)

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        count = sum(map(np.size, jax.tree.leaves(self.params)))
        return f"Policy({self.algorithm!r}, {name}, {count:,} parameters)"

    def _with(self, settings: dict[str, Array]) -> Algorithm:
        return unchecked(self.algorithm, **settings)

    def _sets_radius(self, task: Task) -> bool:
        return "radius" in jax.eval_shape(lambda: self._wanted(seen_first(task, task.noise)))

    def _decide(self, seen: Seen, key: Array) -> tuple[dict[str, Array], Array]:
        """The numbers, and whether they are valid. If not, the algorithm's own stand in."""
        wanted, valid = self._wanted(seen), jnp.array(True)
        if self._explores:
            sizes = np.cumsum([x.size for x in wanted.values()])
            shocks = jnp.split(random.normals(key, seen.cycle, (sizes[-1],)), sizes[:-1])
            for (name, x), shock in zip(wanted.items(), shocks, strict=True):
                wanted[name] = x * jnp.exp(self.exploration * shock.reshape(x.shape))
        for name, x in wanted.items():
            valid &= jnp.all(((x > 0) if name == "radius" else (x >= 0)) & (x < jnp.inf))
        own = {name: jnp.asarray(vars(self.algorithm)[name], float) for name in wanted}
        return choose(valid, wanted, own), valid

    def _wanted(self, seen: Seen) -> dict[str, Array]:
        """What the function gives, checked."""
        try:
            given = stored(self, "function")(self.params, seen)
        except Exception as error:
            raise ValueError(
                f"JAX can't trace the policy's function(params, seen) ({checks.cause(error)}); "
                "write it with jax.numpy, and with jnp.where in place of if"
            ) from error
        if not (isinstance(given, dict) and given):
            raise ValueError(
                "the policy's function must give a dict of settings, such as {'radius': 0.02}, "
                f"not {checks.show(given)}"
            )
        fields = dataclasses.fields(self.algorithm)  # type: ignore[arg-type]
        own = {x.name: vars(self.algorithm)[x.name] for x in fields if not x.metadata.get("static")}
        numbers = [name for name, x in own.items() if jax.tree_util.all_leaves([x])]
        wanted = {}
        for name, value in given.items():
            shape = np.shape(
                own[checks.choice(f"{type(self.algorithm).__name__} number", name, numbers)]
            )
            wanted[name] = jnp.asarray(value, float)
            if wanted[name].shape != shape:
                raise ValueError(
                    f"the policy's {name} must have shape {shape}, not {wanted[name].shape}"
                )
        if "radius" in wanted and self._radius_factor is not None:
            wanted["radius"] *= self._radius_factor
        return wanted
