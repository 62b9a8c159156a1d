"""Wrappers that keep from an algorithm what it can't take: contexts, and missing readings."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.domain import Domain, Probes
from jaxevop.algorithms.protocol import Algorithm
from jaxevop.algorithms.wrapper import Wrapper
from jaxevop.core import random
from jaxevop.core.dials import Dials
from jaxevop.core.numerics import safe_sqrt
from jaxevop.core.pytree import choose, static, stored, unchecked
from jaxevop.core.task import Status, Task


def adapted(algorithm: Algorithm, contexts: tuple[int, ...], may_miss: bool = False) -> Algorithm:
    """The algorithm as it must be driven on a plant. It is itself where nothing need be hidden.

    Args:
        algorithm: Any algorithm.
        contexts: The indices of the inputs that the world sets, as in ``Task.contexts``.
        may_miss: Whether a reading may be NaN.

    Returns:
        An algorithm that ``learns_contexts``, if there are any, and ``takes_missing_readings``, if
        there may be any. Its reports are those of the one that was given.
    """
    if contexts and not algorithm.learns_contexts:
        return WithoutContexts(adapted(algorithm, (), may_miss), contexts)
    if may_miss and not algorithm.takes_missing_readings:
        return Remeasuring(adapted(algorithm, contexts))
    if not (contexts or may_miss):
        return algorithm
    return algorithm.with_inner_algorithm(lambda inner: adapted(inner, contexts, may_miss))


class _Adapter(Wrapper):
    """A wrapper that hands on the reports of the algorithm inside as they are."""

    def with_inner_algorithm(self, change: Any) -> Self:
        return self  # what is inside has been adapted already

    def reported_gradients(self, report: Any) -> Array | None:
        return self.algorithm.reported_gradients(report)

    def reported_active(self, report: Any) -> Array | None:
        return self.algorithm.reported_active(report)

    def reported_kinks(self, report: Any) -> Array | None:
        return self.algorithm.reported_kinks(report)

    def log_likelihood(self, report: Any) -> Array:
        return self.algorithm.log_likelihood(report)


class HiddenState(NamedTuple):
    """The state of the algorithm inside, and the contexts' present scaled values."""

    inner: Any
    context: Array


class WithoutContexts(_Adapter):
    """Shows an algorithm a task without the contexts, and fills them into its points.

    To that algorithm the plant seems to change by itself. Known constraints are still kept, since
    they are evaluated at the contexts' present values.

    Attributes:
        contexts: Their indices.
    """

    contexts: tuple[int, ...] = static()

    learns_contexts = True

    @property
    def takes_missing_readings(self) -> bool:  # type: ignore[override]
        return self.algorithm.takes_missing_readings

    def init(self, task: Task, measured: Array, key: Array) -> HiddenState:
        context = task.context_of(task.start)
        return HiddenState(self.algorithm.init(_narrowed(task, context), measured, key), context)

    def state_in_context(self, task: Task, state: HiddenState, values: Array) -> HiddenState:
        return state._replace(context=jnp.asarray(values, float))

    def ask(self, task: Task, state: HiddenState) -> Probes:
        points, made = self.algorithm.ask(_narrowed(task, state.context), state.inner)
        return Probes(_whole(task, points, state.context), made)

    def tell(
        self, task: Task, state: HiddenState, probes: Probes, measured: Array
    ) -> tuple[HiddenState, Any]:
        told = _narrowed(task, state.context), state.inner, _without(task, probes), measured
        inner, report = self.algorithm.tell(*told)
        return state._replace(inner=inner), report

    def reference(self, task: Task, state: HiddenState) -> Array:
        point = self.algorithm.reference(_narrowed(task, state.context), state.inner)
        return _whole(task, point, state.context)

    def centre(self, task: Task, state: HiddenState) -> Array:
        point = self.algorithm.centre(_narrowed(task, state.context), state.inner)
        return _whole(task, point, state.context)

    def check_steps(self, task: Task) -> None:
        self.algorithm.check_steps(_narrowed(task, task.context_of(task.start)))

    def lattice_spacing(self, task: Task) -> None:
        """A context keeps to no lattice."""

    def state_at(self, task: Task, state: HiddenState, centre: Array) -> HiddenState | None:
        narrow = _narrowed(task, state.context)
        inner = self.algorithm.state_at(narrow, state.inner, centre[np.array(task.free)])
        return None if inner is None else state._replace(inner=inner)

    def state_with_earlier_runs(
        self, task: Task, state: HiddenState, runs: Probes, measured: Array
    ) -> HiddenState | None:
        told = _narrowed(task, state.context), state.inner, _without(task, runs), measured
        inner = self.algorithm.state_with_earlier_runs(*told)
        return None if inner is None else state._replace(inner=inner)

    def reported_gradients(self, report: Any) -> Array | None:
        """Along a context the slope is given as 0, since the algorithm knows of none."""
        if (slopes := self.algorithm.reported_gradients(report)) is None:
            return None
        for index in self.contexts:
            slopes = jnp.insert(slopes, index, 0, axis=-1)
        return slopes


def _without(task: Task, probes: Probes) -> Probes:
    return Probes(probes.points[:, np.array(task.free)], probes.made)


def _whole(task: Task, points: Array, context: Array) -> Array:
    """Points of the free inputs alone, with the contexts put between them."""
    context = jnp.broadcast_to(context, (*points.shape[:-1], len(task.contexts)))
    return jnp.concatenate([points, context], axis=-1)[..., np.argsort(task.free + task.contexts)]


def _narrowed(task: Task, context: Array) -> Task:
    """The task of the free inputs, while the contexts have these scaled values."""
    free = np.array(task.free)
    known, dials = stored(task, "known_constraints"), task.dials

    def known_here(inputs: Array) -> Array:
        present = task.context_of(task.unscale(task.in_context(task.start, context)))
        return known(_whole(task, inputs, present))

    if dials is not None:
        dials = Dials(*(x if x is None else x[free] for x in vars(dials).values()))
    # Of the safe ball, what counts is the slice at the present values.
    shift = jnp.sum((context - task.context_of(task.start)) ** 2)
    return unchecked(
        task,
        lower=task.lower[free],
        upper=task.upper[free],
        start=task.start[free],
        known_constraints=known_here if Domain(task).has_known_constraints else None,
        dials=dials,
        log_scale=None if task.log_scale is None else task.log_scale[free],
        safe_radius=safe_sqrt(jnp.maximum(task.safe_radius**2 - shift, 0)),
        contexts=(),
    )


class RemeasuringState(NamedTuple):
    """The state of the algorithm inside, and the cycle that it is waiting for.

    Attributes:
        inner: That state. Until ``begun``, it rests on zeros for the readings that were missing.
        begun: Whether the first experiment is complete.
        first: Its readings, with NaN where there is none yet.
        key: The words of the key that ``init`` was given.
        probes: The experiments of an incomplete cycle; none is made if there is no such cycle.
        measured: Their readings, likewise.
    """

    inner: Any
    begun: Array
    first: Array
    key: Array
    probes: Probes
    measured: Array


class Remeasuring(_Adapter):
    """Repeats each experiment that lacks a reading, and tells an algorithm only whole cycles.

    So that algorithm never meets a NaN, and decides just as it would on clean readings. The repeats
    take a cycle of their own. The report of a cycle that stays incomplete holds zeros, and the
    status ``STAYED``.
    """

    takes_missing_readings = True

    @property
    def learns_contexts(self) -> bool:  # type: ignore[override]
        return self.algorithm.learns_contexts

    def init(self, task: Task, measured: Array, key: Array) -> RemeasuringState:
        read = jnp.isfinite(measured)
        inner = self.algorithm.init(task, jnp.where(read, measured, 0), key)
        shapes = jax.eval_shape(lambda: Probes(*self.algorithm.ask(task, inner)))
        none = jax.tree.map(jnp.zeros_like, shapes)
        blank = jnp.zeros((len(none.made), len(measured)))
        return RemeasuringState(inner, jnp.all(read), measured, random.key_words(key), none, blank)

    def ask(self, task: Task, state: RemeasuringState) -> Probes:
        points, made = self.algorithm.ask(task, state.inner)
        lacking = state.probes.made & ~jnp.all(jnp.isfinite(state.measured), axis=1)
        made = jnp.where(jnp.any(state.probes.made), made & lacking, made)
        again = Probes(jnp.broadcast_to(task.start, points.shape), np.arange(len(made)) == 0)
        return choose(state.begun, Probes(points, made), again)

    def tell(
        self, task: Task, state: RemeasuringState, probes: Probes, measured: Array
    ) -> tuple[RemeasuringState, Any]:
        held, made = state.probes, probes.made[:, None]
        # A reading is kept from the first try, unless the repeat was run at another point.
        same = held.made[:, None] & jnp.all(held.points == probes.points, axis=1, keepdims=True)
        kept = same & jnp.isfinite(state.measured)
        values = jnp.where(made & ~kept, measured, state.measured)
        points = jnp.where(made | ~held.made[:, None], probes.points, held.points)
        read = jnp.all(jnp.isfinite(values), axis=1)
        # An experiment that can't be repeated, as when a shield forbids it, is left out.
        cycle = Probes(points, probes.made | (held.made & read))
        waits = jnp.any(cycle.made & ~read)
        clean = jnp.where((cycle.made & read)[:, None], values, 0)
        inner, report = self.algorithm.tell(task, state.inner, cycle, clean)

        told = state.begun & ~waits
        nothing = jax.tree.map(jnp.zeros_like, report)
        nothing = nothing._replace(status=nothing.status + Status.STAYED.value)
        inner, report = choose(told, (inner, report), (state.inner, nothing))

        first = jnp.where(jnp.isfinite(state.first) | ~made[0], state.first, measured[0])
        begun = jnp.all(jnp.isfinite(first))

        def started() -> Any:
            key = jax.random.wrap_key_data(state.key, impl="threefry2x32")
            fresh = self.algorithm.init(task, jnp.where(begun, first, 0), key)
            return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), fresh, inner)

        inner = jax.lax.cond(begun & ~state.begun, started, lambda: inner)
        held = Probes(points, cycle.made & waits & state.begun)
        return RemeasuringState(inner, begun, first, state.key, held, values), report
