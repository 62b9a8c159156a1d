"""One cycle of one simulated campaign. Traces, studies and estimators are all loops over it."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms import Algorithm, Probes
from jaxevop.algorithms.adapters import adapted
from jaxevop.algorithms.settings import check_declared, sizes_explained
from jaxevop.core import checks, random
from jaxevop.core.numerics import safe_norm
from jaxevop.core.pytree import Numbers, Pytree, as_arrays, choose, nodes, static, stored, unchecked
from jaxevop.core.snapshot import Program, is_ours
from jaxevop.core.task import Status, Task, beyond_limit, recommends
from jaxevop.problems.noise import NoiseModel
from jaxevop.problems.problem import Problem, unlabelled
from jaxevop.simulation.lattice import Lattice


class Spending(NamedTuple):
    """What a campaign has used of its budget.

    Attributes:
        experiments: How many it has made.
        cycles: How many it has run.
        ended: Whether a cycle asked for more than was left, which ended the campaign.
    """

    experiments: Array
    cycles: Array
    ended: Array


class Standing(NamedTuple):
    """Where a campaign stands between two cycles.

    Attributes:
        state: The algorithm's state.
        memory: The noise model's.
        failed: Whether the plant gave NaN or infinity, which ended the campaign.
        spending: None if there is no budget.
        lagging: The last experiment's outputs with what was carried over into them, or None.
    """

    state: Any
    memory: Any
    failed: Array
    spending: Spending | None = None
    lagging: Array | None = None


class Outcome(NamedTuple):
    """What happened in one cycle. The first experiment is a cycle 0 with a single probe.

    Attributes:
        probes: The experiments, scaled.
        true: The true cost and constraints there, shape ``(p, 1 + m)``; 0 where not made.
        measured: The same with noise, and NaN where a reading is missing.
        reference: The scaled reference after the cycle.
        reference_cost: Its true cost.
        reference_constraints: Its true constraints.
        status: A ``Status`` code.
        info: The algorithm's report; None in cycle 0.
        optimal_cost: That in the reference's context, if the problem has ``optimal_cost_at``.
    """

    probes: Probes
    true: Array
    measured: Array
    reference: Array
    reference_cost: Array
    reference_constraints: Array
    status: Array
    info: Any
    optimal_cost: Array | None = None

    @property
    def violations(self) -> Array:
        """Which experiments violate some constraint, shape ``(p,)``."""
        return jnp.any(beyond_limit(self.true[..., 1:]), axis=-1)

    @property
    def unsafe_recommendation(self) -> Array:
        """Whether the reference is a new recommendation, and lies beyond a limit."""
        return jnp.any(beyond_limit(self.reference_constraints), axis=-1) & recommends(self.status)


class Simulator(Pytree):
    """A problem and an algorithm, joined. Keys are pairs of words, as in ``core.random``.

    Attributes:
        problem: The plant and its noise.
        algorithm: What chooses the experiments.
        lattice: The plant's values at every site that can be reached, if they were tabulated.
        budget: The most experiments that a campaign may make, the first included; or None.
        code_digest: That of what a user's own code computes, set by ``current``.
        context_key: What decides the contexts' course in a campaign, set by ``for_campaign``.
    """

    problem: Problem
    algorithm: Algorithm
    lattice: Lattice | None = None
    budget: Numbers | None = None
    code_digest: Hashable = static(default=None)
    context_key: Array | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise ValueError(
                "problem must be a Problem, such as jaxevop.problems.cstr(), "
                f"not {checks.show(self.problem)}"
            )
        if not isinstance(self.algorithm, Algorithm):
            raise ValueError(
                "algorithm must be an Algorithm, such as jaxevop.Evop(radius=0.05), "
                f"not {checks.show(self.algorithm)}"
            )
        if self.problem.steps is not None:
            with jax.ensure_compile_time_eval():
                self.driven.check_steps(self.problem.task)

    @property
    def driven(self) -> Algorithm:
        """The algorithm, kept from contexts and missing readings if it can't take them."""
        contexts = tuple(self.problem.contexts or ())
        return adapted(self.algorithm, contexts, self.problem.noise_model.may_miss)

    def for_campaign(self, key: Array, index: Array | None = None) -> "Simulator":
        """The simulator of one campaign, with an uncertain plant settled. Call this first.

        ``index`` is the campaign's number, which picks from a list of plants; without it, the key
        picks.
        """
        plant_key = random.stream_key(key, random.Stream.PLANT)
        problem = self.problem.draw(plant_key, index)
        if not problem.contexts:
            return unchecked(self, problem=problem)
        context_key = random.stream_key(key, random.Stream.CONTEXTS)
        start = problem.task.in_context(problem.start, problem.context_at(context_key, 0))
        if (radius := problem.safe_radius) is not None:  # what is left of the ball about that start
            shift = safe_norm((start - problem.start) / (problem.upper - problem.lower))
            radius = jnp.maximum(radius - shift, 0)
        problem = unchecked(problem, start=start, safe_radius=radius)
        return unchecked(self, problem=problem, context_key=context_key)

    def normalised(self) -> "Simulator":
        """The same with all leaves as plain arrays and without labels, to share compilations."""
        return as_arrays(unchecked(self, problem=unlabelled(self.problem)))

    def on_lattice(self, lattice: Lattice | None) -> "Simulator":
        """The same with a table in the plant's place, so that all plants share a compilation."""
        if lattice is None:
            return self
        unused = {"plant": None, "params": None} if lattice.shape is None else {}
        return unchecked(self, problem=unchecked(self.problem, **unused), lattice=lattice)

    def current(self) -> "Simulator":
        """The same, marked with what a user's own algorithm or noise model computes just now.

        Their methods may read a global that has changed since JAX compiled them.
        """
        parts = self.algorithm, self.problem.noise_model
        if all(map(is_ours, [*parts, *nodes(self.algorithm)])):
            return self
        check_declared(self.algorithm)
        with sizes_explained(self.algorithm):
            code_digest = Program.of(_one_cycle, self.driven, parts[1], self.problem.task).digest
        return unchecked(self, code_digest=code_digest)

    def shapes(self) -> tuple[Any, Probes]:
        """Those of the algorithm's state and of its probes."""
        return _shapes.eval_shape(self.driven, self.problem.task)

    def footprint(self) -> int:
        """About how many numbers a campaign holds during a cycle."""
        state, probes = self.shapes()
        m = self.problem.n_constraints
        workings = probes.made.size * (1 + m) + m * (m - 1)  # measurements, multipliers' fit
        return workings + sum(x.size for x in jax.tree.leaves((state, probes)))

    def begin(self, key: Array, normals: Array | None = None) -> tuple[Standing, Outcome]:
        """Make the first experiment. ``normals``, shape ``(1, 1 + m)``, replace the key's."""
        task = self.problem.task
        probes = Probes(task.start[None], jnp.ones(1, bool))
        noise_key = random.stream_key(key, random.Stream.NOISE_MODEL)
        memory = self.problem.noise_model.init(len(task.noise), jax.random.split(noise_key)[0])
        true = self.true_values(probes.points, cycle := jnp.int32(0))
        memory, measured = self._measure(true, probes.made, memory, key, cycle, normals, 1.0)
        failed = ~jnp.all(jnp.isfinite(true))
        state = self.driven.init(task, measured[0], random.stream_key(key, random.Stream.ALGORITHM))
        status = jnp.where(failed, Status.FAILED.value, Status.STAYED.value).astype(jnp.int32)
        outcome = Outcome(probes, true, measured, task.start, true[0, 0], true[0, 1:], status, None)
        outcome = self._with_optimum(outcome)
        spending = None if self.budget is None else Spending(jnp.int32(1), cycle, jnp.array(False))
        lagging = None if self.problem.carry_over is None else true[0]  # it has settled at first
        return Standing(state, memory, failed, spending, lagging), outcome

    def next_probes(self, standing: Standing, cycle: Array) -> tuple[Any, Probes, Spending | None]:
        """The state in a cycle's context, its experiments, and what will be spent after them.

        A cycle is run whole or not at all, so a budget changes none of an algorithm's decisions.
        """
        task, algorithm = self.problem.task, self.driven
        state, spending = standing.state, standing.spending
        if task.contexts:
            state = algorithm.state_in_context(task, state, self._context(cycle))
        points, made = algorithm.ask(task, state)
        made = made & ~standing.failed
        if spending is not None and self.budget is not None:
            after = spending.experiments + jnp.sum(made, dtype=jnp.int32)
            ended = spending.ended | (after > self.budget)
            made = made & ~ended
            spending = Spending(*choose(ended, spending[:2], (after, cycle)), ended)
        # The plant never sees a point that the algorithm didn't choose.
        points = jnp.where(made[:, None], points, algorithm.reference(task, state)[None])
        return state, Probes(self._placed(points, cycle), made), spending

    def reference(self, standing: Standing) -> Array:
        """The scaled point that a campaign recommends."""
        return self.driven.reference(self.problem.task, standing.state)

    def advance(
        self, standing: Standing, key: Array, cycle: Array, normals: Array | None = None
    ) -> tuple[Standing, Outcome]:
        """Run one cycle (from 1). ``normals``, shape ``(p, 1 + m)``, replace the key's."""
        task, algorithm = self.problem.task, self.driven
        state, probes, spending = self.next_probes(standing, cycle)
        true = jnp.where(probes.made[:, None], self.true_values(probes.points, cycle), 0)
        lagging, shown = self._carried_over(standing.lagging, true, probes.made)
        memory, measured = self._measure(
            shown, probes.made, standing.memory, key, cycle, normals, algorithm.noise_factor(cycle)
        )
        state, info = algorithm.tell(task, state, probes, measured)
        stopped = failed = standing.failed | ~jnp.all(jnp.isfinite(true))
        status = jnp.where(failed, Status.FAILED.value, info.status).astype(jnp.int32)
        if spending is not None:  # a plant that drifts is judged as it was at the campaign's end
            stopped, cycle = failed | spending.ended, spending.cycles
            status = jnp.where(spending.ended, Status.ENDED.value, status)
        state = choose(stopped, standing.state, state)
        reference = self._placed(algorithm.reference(task, state), cycle)
        there = self.true_values(reference[None], cycle)[0]
        outcome = Outcome(probes, true, measured, reference, there[0], there[1:], status, info)
        return Standing(state, memory, failed, spending, lagging), self._with_optimum(outcome)

    def true_values(self, points: Array, cycle: Array) -> Array:
        """The true cost and constraints at scaled points, shape ``(p, 1 + m)``."""
        evaluate = functools.partial(self.evaluate, self.problem, cycle=cycle)
        return evaluate(points) if self.lattice is None else self.lattice.values(points, evaluate)

    @staticmethod
    def evaluate(problem: Problem, points: Array, cycle: Array) -> Array:
        """The same from the plant itself."""
        cost, constraints = problem.evaluate(problem.task.unscale(points), cycle)
        return jnp.concatenate([cost[:, None], constraints], axis=1)

    def _context(self, cycle: Array) -> Array:
        """The contexts' scaled values in a cycle."""
        task = self.problem.task
        assert self.context_key is not None, "call for_campaign first"
        lower, upper = task.context_of(task.lower), task.context_of(task.upper)
        return (self.problem.context_at(self.context_key, cycle) - lower) / (upper - lower)

    def _placed(self, points: Array, cycle: Array) -> Array:
        """The world sets the contexts, whatever an algorithm asks for."""
        task = self.problem.task
        return task.in_context(points, self._context(cycle)) if task.contexts else points

    def _with_optimum(self, outcome: Outcome) -> Outcome:
        task, optimum = self.problem.task, stored(self.problem, "optimal_cost_at")
        if optimum is None:
            return outcome
        cost = optimum(task.context_of(task.unscale(outcome.reference)))
        return outcome._replace(optimal_cost=jnp.asarray(cost, float).reshape(()))

    def _carried_over(self, last: Any, true: Array, made: Array) -> tuple[Any, Array]:
        """The last and all of a cycle's outputs, where each keeps a share of the one before."""
        if (share := self.problem.carry_over) is None:
            return None, true

        def follow(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            now = jnp.where(row[1], row[0] + share * (last - row[0]), last)
            return now, now

        return jax.lax.scan(follow, last, (true, made))

    def _measure(
        self,
        values: Array,
        made: Array,
        memory: Any,
        key: Array,
        cycle: Array,
        normals: Array | None,
        noise_factor: Numbers,
    ) -> tuple[Any, Array]:
        """The noise model's new memory, and the readings of these outputs."""
        task, model = self.problem.task, self.problem.noise_model
        if normals is None:
            normals = random.normals(key, cycle, values.shape)
        noise_key = jax.random.fold_in(random.stream_key(key, random.Stream.NOISE_MODEL), cycle + 1)
        memory, errors = model.errors(memory, normals, made, noise_key)
        if model.relative is not None:
            task = unchecked(task, relative_noise=model.relative)
        noise = (task.noise[None] if task.has_even_noise else task.noise_of(values)) * noise_factor
        if not model.may_miss:
            return memory, jnp.where(made[:, None], values + errors * noise, 0)
        read = jnp.isfinite(errors)  # the NaN comes last, or it would spoil the derivative in σ
        measured = jnp.where(read, values + jnp.where(read, errors, 0) * noise, jnp.nan)
        return memory, jnp.where(made[:, None], measured, 0)


def scan_cycles(
    advance: Callable[[Any, Array], tuple[Any, Any]],
    start: tuple[Standing, Any],
    cycles: Array,
    only_if: Callable[[Array, Callable[[], Any], Any], Any],
) -> tuple[tuple[Standing, Any], Any]:
    """``lax.scan``, which repeats a campaign's last results once its budget has ended it.

    ``only_if(needed, compute, otherwise)`` skips the work of those cycles.
    """
    if start[0].spending is None:
        return jax.lax.scan(advance, start, cycles)

    def unless_ended(last: Any, cycle: Array) -> tuple[Any, Any]:
        now = only_if(~last[0][0].spending.ended, lambda: advance(last[0], cycle), last)
        return now, now[1]

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, start, jnp.int32(1))[1])
    (end, _), results = jax.lax.scan(unless_ended, (start, blank), cycles)
    return end, results


@jax.jit
def _shapes(algorithm: Algorithm, task: Task) -> tuple[Any, Probes]:
    state = algorithm.init(task, task.noise, jax.random.key(0))
    return state, Probes(*algorithm.ask(task, state))


def _one_cycle(algorithm: Algorithm, noise: NoiseModel, task: Task) -> Any:
    key = jax.random.key(0)
    state = algorithm.init(task, task.noise, key)
    if task.contexts:
        state = algorithm.state_in_context(task, state, task.context_of(task.start))
    probes = Probes(*algorithm.ask(task, state))
    normals = jnp.zeros((len(probes.made), len(task.noise)))
    memory, errors = noise.errors(noise.init(len(task.noise), key), normals, probes.made, key)
    state, info = algorithm.tell(task, state, probes, errors * algorithm.noise_factor(jnp.int32(1)))
    return state, info, memory, algorithm.reference(task, state)
