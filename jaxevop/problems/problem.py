"""A process to improve: its plant, its box, a safe start and its noise."""

import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.core import checks
from jaxevop.core.dials import Dials
from jaxevop.core.display import Displayable, Table
from jaxevop.core.pytree import Numbers, Pytree, function, functions, static, stored, unchecked
from jaxevop.core.snapshot import Snapshot
from jaxevop.core.task import Task
from jaxevop.problems.contexts import check_moving_optimum, checked_contexts
from jaxevop.problems.known import check_known_constraints
from jaxevop.problems.noise import A_SHARE, Gaussian, NoiseModel, for_each_output, is_share
from jaxevop.problems.plant import Plant, examine, outputs, traits
from jaxevop.problems.python_plant import PythonPlant
from jaxevop.problems.surrogates import error, file
from jaxevop.problems.surrogates.making import make_surrogate
from jaxevop.problems.uncertainty import Uncertainty, build_uncertainty

_DEFINE_THE_OPTIMUM = {"plant", "params", "lower", "upper", "known_constraints", "drift"}
_NO_OPTIMUM = {"optimum": None, "optimal_cost": None, "optimal_cost_at": None}


class Problem(Displayable, Pytree):
    """Minimise a plant's cost over a box, keeping every constraint at or below 0.

    It may have up to 200 inputs and 200 constraints. Like algorithms and results, it can be pickled
    if its functions can. Start worker processes with ``spawn``: JAX's threads don't survive a fork.

    Attributes:
        plant: ``plant(u) -> (cost, constraints)`` in the user's units, written with
            ``jax.numpy``; ``plant(u, params)`` if ``params`` is given. Without constraints it may
            return the cost alone. It may be any callable object. Like the other functions, it is
            taken as it is now: after changing what it reads, build the problem again. A solver
            inside it must end everywhere in the box, since a study may tabulate points that no
            campaign visits. If it raises an error there, the study goes on without the table.
        lower: Each input's lower bound.
        upper: Each input's upper bound.
        start: The first reference. It and its first probes should be safe.
        cost_noise: The σ of a measured cost; 0 for none.
        constraint_noise: The σ of each measured constraint, or one number for them all.
        params: Any pytree of numbers for the plant, which may hold functions and models too.
            Changing the numbers doesn't compile anew. A sweep names a model's as ``model.weight``.
        known_constraints: ``f(u) -> values``: further limits that can be computed exactly.
        noise_model: The true noise, where it isn't white Gaussian of the stated σ.
        drift: ``drift(params, cycle) -> params``, for a plant that changes during a campaign.
        uncertainty: How plants and starts vary between campaigns; set by ``uncertain``.
        optimum: The best feasible point, if it is known.
        optimal_cost: The cost there. Studies report the gap to it.
        name: For tables and figures.
        steps: For each input, the distance between the values that it can be set to, counted from
            the start; 0 for an input that can take any value.
        safe_radius: All points within this distance of the start are known to be safe, so that
            ``GpEvop`` and ``PooledEvop`` needn't find that out. It is a Euclidean distance, in
            fractions of each input's range. By default only the start is known to be safe.
        contexts: The inputs that the world sets, as ``{index: f}``. ``f(key, cycle)`` gives the
            value that is measured before a cycle; cycle 0 is the first experiment, for which it
            replaces the start's. Each context has its own key, which stays the same throughout a
            campaign. A value beyond the input's bounds is taken at the bound.
        optimal_cost_at: ``f(values) -> cost``: the optimal cost while the contexts have these
            values, which come in the user's units and the order of their indices. Studies then
            report the gap to that moving optimum. ``jnp.interp`` makes one from a table.
        relative_noise: The share of a reading that adds to its σ, such as 0.02: one number, or one
            for the cost and each constraint. ``cost_noise`` and ``constraint_noise`` are the floor.
        noise_origin: The value of each of those outputs at which its instrument reads 0. For the
            constraint ``temperature - 350`` it is -350. By default it is 0.
        carry_over: The share of the previous experiment's outputs that remains in a reading, as
            when the plant hasn't settled: one number below 1, or one for each output. Costs and
            violations are still those of the settled plant.
        kinked: The indices, from 0, of the measured constraints that are the largest of several
            smooth things, as a peak temperature or an overshoot is. Their slopes may jump, so an
            algorithm that fits a smooth model must near them more slowly.

    >>> problem = Problem(lambda u: (u[0] ** 2, [u[0] - 1]), [-2], [2], [0.5], 0.1, [0.01])
    >>> problem.n_inputs, problem.n_constraints, problem.evaluate([0.5])[1].tolist()
    (1, 1, [-0.5])
    """

    plant: Callable[..., Any] = function()
    lower: Numbers
    upper: Numbers
    start: Numbers
    cost_noise: Numbers = None
    constraint_noise: Numbers = None
    _: KW_ONLY
    params: Any = None
    known_constraints: Callable[[Array], Array] | None = function(default=None)
    noise_model: NoiseModel = Gaussian()
    drift: Callable[[Any, Array], Any] | None = function(default=None)
    uncertainty: Uncertainty | None = None
    optimum: Numbers | None = None
    optimal_cost: Numbers | None = None
    name: str | None = static(default=None)
    steps: Numbers | None = None
    safe_radius: Numbers | None = None
    contexts: Mapping[int, Callable[[Array, Array], Numbers]] | None = None
    optimal_cost_at: Callable[[Array], Numbers] | None = function(default=None)
    relative_noise: Numbers | None = None
    noise_origin: Numbers | None = None
    carry_over: Numbers | None = None
    kinked: tuple[int, ...] | None = static(default=None)

    def __post_init__(self) -> None:
        self._check_box()
        if self.drift is not None and self.params is None:
            raise ValueError("drift changes the plant's params, but there are none; give params")
        traits(self.plant).check(self.lower, self.upper, self.params)
        params, constraints = examine(stored(self, "plant"), self.n_inputs, self.params)
        self._store(params=params)
        self._check_noise(constraints)
        if self.known_constraints is not None:
            check_known_constraints(stored(self, "known_constraints"), self.start)
        if self.steps is not None:
            steps = self._point("steps", self.steps)
            self._store(steps=checks.require("steps", steps, lambda x: x >= 0, "0 or more"))
        traits(self.plant).check_steps(self.start, self.steps)
        if self.safe_radius is not None:
            self._store(safe_radius=checks.non_negative("safe_radius", self.safe_radius))
        if self.contexts is not None:
            contexts = checked_contexts(self.contexts, self.lower, self.upper, self.steps)
            self._store(contexts=contexts)
        check_moving_optimum(stored(self, "optimal_cost_at"), self.contexts, self.optimal_cost)
        if self.optimum is not None:
            self._store(optimum=self._point("optimum", self.optimum))
        if self.optimal_cost is not None:
            self._store(optimal_cost=checks.number("optimal_cost", self.optimal_cost))

    @classmethod
    def from_python(
        cls,
        simulator: Callable[..., Any],
        lower: Numbers,
        upper: Numbers,
        start: Numbers,
        cost_noise: Numbers = None,
        constraint_noise: Numbers = None,
        **options: Any,
    ) -> Self:
        """A problem around any Python function, such as a SciPy model or an outside program.

        The simulator is called now at the start, and later once for each point that a campaign
        reaches: never outside the box, and never from two threads at once. The problem and its
        copies remember the answers, so call this again after you change the simulator. If it raises
        or returns NaN, the campaigns that meet that point fail, and the study names the point.

        Args:
            simulator: ``simulator(u) -> (cost, constraints)``, which gets a float64 NumPy array and
                must be deterministic. With ``params``, which must then be a dict of numbers, it is
                called as ``simulator(u, params)``.
            lower: Each input's lower bound.
            upper: Each input's upper bound.
            start: The first reference, which should be safe.
            cost_noise: The σ of a measured cost.
            constraint_noise: The σ of each measured constraint.
            **options: The other arguments of ``Problem``.

        Returns:
            A problem without derivatives. ``problem.plant.calls`` counts the simulator's calls.
        """
        box = cls(jnp.sum, lower, upper, start, cost_noise)
        plant = PythonPlant(simulator, box.start, options.get("params"))
        return cls(plant, lower, upper, start, cost_noise, constraint_noise, **options)

    @property
    def n_inputs(self) -> int:
        """The number of inputs, n."""
        return self.lower.shape[-1]

    @property
    def n_constraints(self) -> int:
        """The number of measured constraints, m."""
        return self.constraint_noise.shape[-1]

    @property
    def n_plants(self) -> int | None:
        """The length of an uncertain problem's list of plants, if it has one."""
        return None if self.uncertainty is None else self.uncertainty.plants

    @property
    def task(self) -> Task:
        """What an algorithm is told about this problem."""
        start = (self.start - self.lower) / (self.upper - self.lower)
        numbers = jnp if checks.is_traced(self) else np
        given = (
            self.lower,
            self.upper,
            start,
            numbers.append(self.cost_noise, self.constraint_noise),
        )
        # NumPy narrows its own arrays, for which JAX would compile a program.
        kind = jnp.result_type(float)
        lower, upper, start, noise = (jnp.asarray(numbers.asarray(x, kind)) for x in given)
        dials = None
        if self.steps is not None:
            dials = Dials(jnp.asarray(self.steps / (self.upper - self.lower), float), start)
        safe_radius = 0.0 if self.safe_radius is None else self.safe_radius
        known = stored(self, "known_constraints")
        uneven = self.relative_noise, self.noise_origin
        contexts = tuple(self.contexts or ())
        options = known, dials, safe_radius, contexts, *uneven
        return Task(lower, upper, start, noise, *options, kinked=self.kinked or ())

    def evaluate(self, point: Numbers, cycle: Numbers = 0) -> tuple[Array, Array]:
        """The true cost and constraints, without noise.

        Args:
            point: In the user's units, contexts included; shape ``(n,)``, or ``(..., n)`` for many.
            cycle: It matters only if the plant drifts.

        Returns:
            The cost, shape ``(...)``, and the constraints, shape ``(..., m)``.
        """
        point = jnp.atleast_1d(jnp.asarray(point, float))
        if point.shape[-1] != self.n_inputs:
            raise ValueError(f"a point needs {self.n_inputs} inputs, not shape {point.shape}")
        params = jax.tree.map(jnp.asarray, self.params)
        if self.drift is not None:
            params = stored(self, "drift")(params, jnp.asarray(cycle))
        plant = stored(self, "plant")
        values = jnp.vectorize(lambda u: outputs(plant, u, params), signature="(n)->(k)")(point)
        return values[..., 0], values[..., 1:]

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed. Changing the plant forgets its optimum.

        Args:
            **changes: New values of any fields. The functions are taken anew, as they are now.
        """
        kept = {name for name, value in changes.items() if isinstance(value, Snapshot)}
        # Another course of the same contexts leaves the optimum at each of their values.
        contexts = changes.get("contexts", self.contexts)
        same = isinstance(contexts, Mapping) and contexts.keys() == (self.contexts or {}).keys()
        if _DEFINE_THE_OPTIMUM & (changes.keys() - kept) or not (same or contexts is self.contexts):
            stated = {name: changes[name] for name in changes.keys() - kept}
            changes = changes | _NO_OPTIMUM | stated
        if self.uncertainty is not None and not kept:
            changes = {"uncertainty": self.uncertainty.renewed(), **changes}
        if self.contexts is not None and not kept:
            courses = {index: context.course for index, context in self.contexts.items()}  # type: ignore[attr-defined]
            changes = {"contexts": courses, **changes}
        return super().replace(**changes)

    def uncertain(
        self,
        *,
        params: Any = None,
        start: Any = None,
        optimal_cost: Any = None,
        plants: int | None = None,
        seed: int = 0,
    ) -> Self:
        """This problem with parameters or starts that differ from campaign to campaign.

        With a list of P plants, campaign i of a study runs on plant ``i % P``, and the study
        reports on each plant too.

        Args:
            params: Arrays with a row for each plant, or ``draw(key) -> params``. A dict needs only
                the entries that vary.
            start: An array with a row for each plant, or ``draw(key) -> start``. One that is drawn
                outside the box makes its campaign fail.
            optimal_cost: Each listed plant's optimal cost, which gives the gap: an array, or a
                Python function of one plant's params, which is called now for each.
            plants: Draw this many plants now, as a list. By default each campaign draws its own.
            seed: The seed of those draws.
        """
        box = self.lower, self.upper
        uncertainty = build_uncertainty(self.params, box, params, start, optimal_cost, plants, seed)
        forgotten = {} if params is None else _NO_OPTIMUM
        return self.replace(uncertainty=uncertainty, **forgotten)

    def surrogate(
        self,
        calls: int = 500,
        *,
        ranges: Mapping[str, tuple[float, float]] | None = None,
        seed: int = 0,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
    ) -> Self:
        """This problem with a fast fitted function in place of its plant, which JAX can trace.

        A fifth of the calls are held back to measure ``surrogate_error``. It warns if that is above
        0.25σ, or if the fit misses any call by more than 1σ; an output without noise is always
        warned of. Where the fit is safe at a call that violated, it is raised wherever that call
        is the nearest. The surrogate gives NaN, so that campaigns fail, outside the ranges,
        between the inputs' ``steps``, and near any point at which the plant failed.

        The calls follow a scrambled Sobol sequence. Each output gets a sum of Legendre polynomials,
        whose terms are added while the leave-one-out error falls, or a cubic spline where that
        predicts clearly better, as at a kink. A spline is slower, since it sums over all calls.

        Args:
            calls: How often the plant may be called, the first call at the start included.
            ranges: ``(lowest, highest)`` by name, for each of the ``params`` that you will vary.
            seed: Decides where the plant is called.
            checkpoint: A folder that keeps every answer. The same call goes on from there after an
                interruption, and one with more ``calls`` extends it. If the simulator's source has
                changed, its answers are checked again, or refused where that would take over 30 s.
            progress: Whether to show a progress bar; by default on a terminal or in a notebook.

        Returns:
            A problem like this one. ``StudyResult.refit_surrogate`` improves it where a study's
            campaigns went.
        """
        plant = make_surrogate(self, calls, ranges, seed, checkpoint, progress)
        return with_surrogate(self, plant, f"a surrogate of {self.name or 'the simulator'}")

    @property
    def surrogate_error(self) -> np.ndarray | None:
        """A surrogate's root-mean-square error in σ, for the cost and each constraint; or None."""
        found = error.errors(self)
        return None if found is None else found[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a surrogate to a JSON file, which ``Problem.load`` reads without the simulator.

        Args:
            path: Where to write it.
        """
        file.write(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], **options: Any) -> Self:
        """Read a surrogate that ``save`` wrote.

        Args:
            path: The JSON file.
            **options: Arguments of ``Problem``. Give again those that were code, such as
                ``noise_model`` or ``contexts``.
        """
        arguments, uncertain = file.read(path, options)
        if uncertain:
            warnings.warn(f"{path} holds one plant; call uncertain(...) on it again", stacklevel=2)
        return cls(**arguments)

    def draw(self, key: Array, index: Numbers | None = None) -> Self:
        """One plant of an uncertain problem, as a problem of its own.

        Args:
            key: A JAX key, from which the samplers draw.
            index: Picks from a list of plants; by default the key does.
        """
        if self.uncertainty is None:
            return self
        fields = self.uncertainty.draw(self.params, (self.lower, self.upper), key, index)
        return unchecked(self, uncertainty=None, **fields)

    def context_at(self, key: Array, cycle: Numbers) -> Array:
        """The contexts' values in a cycle, in the user's units and the order of their indices.

        Args:
            key: A JAX key, which decides their whole course.
            cycle: Its number; 0 is the first experiment.
        """
        values = [
            jnp.clip(course(jax.random.fold_in(key, i), cycle), self.lower[i], self.upper[i])  # type: ignore[arg-type]
            for i, course in (self.contexts or {}).items()
        ]
        return jnp.asarray(values, float)

    def _table(self) -> Table:
        if not isinstance(self.lower, np.ndarray) or self.lower.ndim > 1 or checks.is_traced(self):
            return Table("Problem (traced or batched)", [])
        shown = (
            *("lower", "upper", "start", "steps", "cost_noise", "constraint_noise"),
            *("relative_noise", "noise_origin", "carry_over", "optimum", "optimal_cost"),
        )
        errors = error.errors(self)
        rows = [
            (name.replace("_", " "), ", ".join(f"{x:.6g}" for x in np.ravel(value)[:12]))
            for name in shown
            if (value := getattr(self, name)) is not None and np.size(value)
        ]
        if repr(self.noise_model) != repr(Gaussian()):
            rows.append(("true noise", repr(self.noise_model)))
        if self.contexts:
            rows.append(("contexts", ", ".join(f"u[{index}]" for index in self.contexts)))
        if self.kinked:
            rows.append(("kinked", ", ".join(f"g[{index}]" for index in self.kinked)))
        if self.uncertainty is not None:
            plants = f"{self.n_plants:,} plants" if self.n_plants else "drawn for each campaign"
            rows.append(("uncertain", f"{', '.join(self.uncertainty.varied)}; {plants}"))
        for i, (typical, most) in enumerate(np.transpose(errors) if errors is not None else []):
            rows.append(
                (f"error in {error.output_name(i)}", f"{typical:.2g}σ, at most {most:.2g}σ")
            )
        notes = error.caveats(self)[0 if error.is_poor(self) else 1 :]
        size = f"{self.n_inputs} inputs, {self.n_constraints} measured constraints"
        return Table(f"{self.name or 'Problem'}: {size}", rows, [f"warning: {x}" for x in notes])

    def _point(self, name: str, value: Any) -> Numbers:
        point = checks.vector(name, value)
        if len(point) != self.n_inputs:
            raise ValueError(
                f"{name} has {len(point)} values but lower has {self.n_inputs}; "
                "give one for each input"
            )
        return point

    def _check_box(self) -> None:
        self._store(lower=checks.vector("lower", self.lower))
        checks.integer("the number of inputs", self.n_inputs, 1, checks.MAX_INPUTS)
        self._store(upper=self._point("upper", self.upper), start=self._point("start", self.start))
        if checks.is_traced(self.lower, self.upper):
            return
        for i, (low, high) in enumerate(zip(self.lower, self.upper, strict=True)):
            if low >= high:
                raise ValueError(
                    f"lower[{i}] = {low:g} must be below upper[{i}] = {high:g}; swap them, or fix "
                    "a constant input inside the plant"
                )
            if not checks.is_traced(self.start) and not low <= self.start[i] <= high:
                raise ValueError(
                    f"start[{i}] = {self.start[i]:g} is outside the box; "
                    f"choose a value from {low:g} to {high:g}"
                )

    def _check_noise(self, constraints: int) -> None:
        for name, needed in (("cost_noise", True), ("constraint_noise", constraints > 0)):
            if needed and getattr(self, name) is None:
                raise ValueError(f"{name} is missing; give the measurements' σ, or 0 for no noise")
        given = () if self.constraint_noise is None else self.constraint_noise
        noise = checks.vector("constraint_noise", given)
        checks.require("constraint_noise", noise, lambda x: x >= 0, "0 or more")
        if checks.array("constraint_noise", given).ndim == 0:
            noise = noise * np.ones(constraints)
        if len(noise) != constraints:
            raise ValueError(
                f"constraint_noise has {len(noise)} values but the plant returns {constraints} "
                "constraints; give one σ for each"
            )
        cost_noise = checks.non_negative("cost_noise", self.cost_noise)
        self._store(cost_noise=cost_noise, constraint_noise=noise)
        if not isinstance(self.noise_model, NoiseModel):
            raise ValueError(
                f"noise_model must come from jaxevop.noise, not {checks.show(self.noise_model)}"
            )
        if functions(self.noise_model):  # its sampler, too, is taken as it is now
            self._store(noise_model=self.noise_model.replace())
        self.noise_model.check(1 + constraints)
        for name in ("relative_noise", "noise_origin", "carry_over"):
            if (given := vars(self)[name]) is not None:
                self._store(**{name: for_each_output(name, given, 1 + constraints)})
        if self.relative_noise is not None:
            checks.require("relative_noise", self.relative_noise, is_share, A_SHARE)
        if self.carry_over is not None:
            checks.require("carry_over", self.carry_over, is_share, A_SHARE)
        if self.kinked is not None:
            self._store(kinked=_checked_kinks(self.kinked, constraints))


def _checked_kinks(given: Any, constraints: int) -> tuple[int, ...] | None:
    indices = np.ravel(given)
    is_whole = indices.size == 0 or indices.dtype.kind in "iu"
    if not is_whole or not np.isin(indices, np.arange(constraints)).all():
        raise ValueError(
            f"kinked must list indices of the {constraints} measured constraints, counted from 0, "
            f"not {checks.show(given)}"
        )
    return tuple(sorted(set(indices.tolist()))) or None


_Problem = TypeVar("_Problem", bound=Problem)


def with_surrogate(problem: _Problem, plant: Plant, name: str | None) -> _Problem:
    """The problem with a surrogate for its plant and all else as it is. It warns of a poor one."""
    made = Pytree.replace(problem, **functions(problem) | {"plant": plant, "name": name})
    if error.is_poor(made) or plant.caveats():
        warnings.warn(". ".join(error.caveats(made)), stacklevel=3)
    return made


def unlabelled(problem: Problem) -> Problem:
    """The problem without what no campaign depends on: its name and its optimum."""
    return unchecked(problem, optimum=None, optimal_cost=None, name=None)
