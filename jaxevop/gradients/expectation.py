"""The mean of a statistic over hard campaigns, as a function that JAX can differentiate."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxevop.algorithms import Algorithm, Evop
from jaxevop.core import checks, random
from jaxevop.core.pytree import unchecked
from jaxevop.gradients import blocks
from jaxevop.gradients.blocks import Means, Question
from jaxevop.gradients.windows import DEFAULT_WIDTH, Windows
from jaxevop.problems.problem import Problem
from jaxevop.simulation import settings
from jaxevop.simulation.run import simulate, trace_shapes
from jaxevop.simulation.simulator import Simulator
from jaxevop.simulation.statistic import Statistic
from jaxevop.simulation.trace import Trace

MOST_CAMPAIGNS = 10**8  # float32 can add up no more


def expectation(
    problem: Problem,
    statistic: Callable[[Trace], Any],
    cycles: int = 40,
    campaigns: int = 50_000,
    *,
    smoothing: float | Mapping[str, float] = DEFAULT_WIDTH,
    allow_failures: bool = False,
) -> "Expectation":
    """The mean of ``statistic(trace)``, as a pure function of ``(algorithm, key)`` with a gradient.

    The value is that of the settings as they are, and campaign i has the key ``fold_in(key, i)``.
    The gradient is an unbiased estimate of the slope of the mean, once that is smoothed over a
    parabolic window around each setting. For the parameters of a ``Policy``, the policy's
    exploration does the smoothing: the gradient is the mean of ``(f_explored - f) Σ z/s ∇log a``,
    over the numbers a that it sets and then multiplies by ``exp(s·z)``. Neither the plant nor the
    statistic is differentiated, so they may jump, iterate or call Python.

    It runs on one device, in memory that doesn't grow with the campaigns. Like ``run``, it can't
    warn of too little precision or of a poor surrogate, so confirm a result with a study.

    With the half-width w, the smoothed slope of the mean f in a setting θ is

        d/dθ ∫ 3/(4w) · (1 - t²/w²) · f(θ + t) dt,  over -w ≤ t ≤ w

    which exceeds the plain slope by about ``w²/10`` times the third derivative. It is estimated
    from pairs of campaigns that share their noise, with the setting moved up in one and down in the
    other.

    Args:
        problem: The plant and its noise.
        statistic: Gives a number or a boolean for one campaign, or a tuple or dict of them.
        cycles: The length of a campaign.
        campaigns: How many are averaged. A gradient runs up to three times as many.
        smoothing: The windows' half-width as a fraction of each setting, or for the start and the
            bounds of the input's range. Or half-widths by name, in the settings' own units.
            A setting of 0 takes its size from the rest of its array, or else counts as 1. A window
            may reach beyond the valid settings. The entries of an array of more than 16 move
            together in one round window, scaled by their root mean square, and their errors grow
            with their number.
        allow_failures: A campaign that fails on a NaN makes the result NaN, lest it count as safe.
            Give True if the statistic deals with ``trace.failed`` itself.

    Returns:
        A function ``objective(algorithm, key, problem=None)`` that gives the mean. Its
        ``with_errors`` adds the gradient and the standard errors.

    >>> import jaxevop as je
    >>> problem = je.Problem(lambda u: (-u[0], [u[0] - 0.58]), [0], [1], [0.3], 0.01, [0.03])
    >>> risk = expectation(problem, lambda trace: trace.violated, cycles=10, campaigns=20_000)
    >>> slopes = jax.grad(risk)(je.Evop(noise_margin=0.5, slope_margin=1), jax.random.key(0))
    >>> bool(slopes.noise_margin < 0)
    True
    """
    Simulator(problem, Evop())  # refuses what isn't a problem
    if allow_failures not in (True, False):
        raise ValueError(f"allow_failures must be True or False, not {allow_failures!r}")
    own = Statistic.of(getattr(statistic, "__name__", "statistic"), statistic)
    size = checks.cycles(cycles), checks.integer("campaigns", campaigns, 2, MOST_CAMPAIGNS)
    return Expectation(problem, Question(own, *size, Windows.of(smoothing), bool(allow_failures)))


class WithErrors(NamedTuple):
    """A value and a gradient with their standard errors.

    An error is infinite where nothing is known: if the statistic was the same in all campaigns,
    if moving a setting changed it in none, or if the setting is an integer. Where only a few
    campaigns differ, the error is widened as if four more had.

    Attributes:
        value: The mean of the statistic.
        value_error: Its standard error.
        gradient: Shaped like the algorithm, or like ``(algorithm, problem)`` if a problem was
            given. A statistic with several numbers has such a gradient for each.
        gradient_error: Its standard errors, in the same shape.
        smoothing: The half-width of each number's window, shaped like one gradient. It is 0 where
            a policy's exploration stands in for a window.
        failed: How many of the campaigns behind the value failed.
    """

    value: Any
    value_error: Any
    gradient: Any
    gradient_error: Any
    smoothing: Any
    failed: Array


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Expectation:
    """What ``expectation`` gives. Call it as ``objective(algorithm, key, problem=None)``.

    The call gives the mean, in the statistic's own structure. It is pure, so ``jit``, ``vmap``,
    ``grad`` and optax work on it. A ``problem`` takes the place of the first one, and its numbers
    can be differentiated too. Only the numbers that are differentiated share the gradient's
    campaigns, so fewer of them get smaller errors.

    ``jax.grad`` gives 0 where no campaign changed, as for a risk that is too small for the sample.
    Only ``with_errors`` tells that from a true 0. Second derivatives are refused, and so is a slope
    in a number that a function closes over: put such a number in ``params``.
    """

    _problem: Problem
    _question: Question

    def __call__(self, algorithm: Algorithm, key: Array, problem: Problem | None = None) -> Any:
        value = _mean(self._question, *self._arguments(algorithm, key, problem))
        if not checks.is_traced(value) and any(map(jnp.isnan, jax.tree.leaves(value))):
            warnings.warn(
                "the mean is NaN, because a campaign failed or the statistic gave NaN; a study "
                "says which, and allow_failures=True leaves failures to the statistic",
                stacklevel=2,
            )
        return value

    def with_errors(
        self, algorithm: Algorithm, key: Array, problem: Problem | None = None
    ) -> WithErrors:
        """The value and the gradient with their standard errors, and the windows. It is pure.

        Args:
            algorithm: The settings at which the gradient is taken, in all of its numbers.
            key: A JAX key. Campaign i has ``fold_in(key, i)``.
            problem: Takes the place of the first one. The gradient is then in its numbers too.

        Returns:
            A ``WithErrors``. An estimate ± 1.96 standard errors is a 95% interval.
        """
        code_digest, pair, words = self._arguments(algorithm, key, problem)
        leaves, structure = jax.tree.flatten(pair[0] if problem is None else pair)
        real = [jnp.issubdtype(x.dtype, jnp.floating) for x in leaves]
        moving = _moving(pair, real)
        found = _first_order(self._question, code_digest, moving, True, pair, words)

        def shaped(arrays: dict[int, Array], of_integers: float = 0.0) -> Any:
            filled = (
                arrays.get(i, jnp.full(x.shape, 0.0 if real[i] else of_integers, float))
                for i, x in enumerate(leaves)
            )
            return jax.tree.unflatten(structure, list(filled))

        def by_result(slopes: list[Array], of_integers: float) -> Any:
            results = jax.tree.structure(found.value)
            rows = (
                {i: x[row] for i, x in zip(moving, slopes, strict=True)}
                for row in range(len(jax.tree.leaves(found.value)))
            )
            return jax.tree.unflatten(results, [shaped(row, of_integers) for row in rows])

        widths = self._question.windows.half_widths(*pair[::-1])
        scored, _ = blocks.scored_leaves(Simulator(*pair[::-1]), self._question.cycles)
        smoothing = shaped({i: widths[i] for i in moving if i not in scored})
        gradients = by_result(found.slopes, 0.0), by_result(found.slope_errors, jnp.inf)
        return WithErrors(found.value, found.error, *gradients, smoothing, found.failed)

    def __repr__(self) -> str:
        statistic, cycles, campaigns, *_ = self._question
        size = f"{campaigns:,} campaigns of {cycles:,} cycles"
        return f"the mean of {statistic.name} on {self._problem.name or 'a problem'}: {size}"

    def _arguments(
        self, algorithm: Algorithm, key: Array, problem: Problem | None
    ) -> tuple[Hashable, Any, Array]:
        simulator = Simulator(self._problem if problem is None else problem, algorithm).current()
        pair = jax.tree.map(_strong, (simulator.algorithm, simulator.problem))
        words = random.key_words(key)

        def campaign(pair: Any, words: Array) -> Any:
            traced = unchecked(simulator, algorithm=pair[0], problem=pair[1])
            return statistic(simulate(traced, words, cycles))

        statistic, cycles, *_ = self._question
        statistic.examine(trace_shapes(simulator, cycles), several=True)
        hidden = filter(checks.is_traced, jax.make_jaxpr(campaign)(pair, words).consts)
        return simulator.code_digest, pair, _not_differentiated(words, list(hidden))


def _strong(leaf: Any) -> Array:
    """Without a weak type, so that an optimiser's first update doesn't compile anew."""
    return jnp.asarray(leaf, jax.typeof(leaf).dtype)


def _moving(pair: Any, flags: list[Any]) -> tuple[int, ...]:
    """The places of the flagged leaves, less those that no campaign reads."""
    names, own = settings.leaf_names(*pair[::-1]), len(jax.tree.leaves(pair[0]))
    read = [i < own or name not in settings.NOT_SETTINGS for i, name in enumerate(names)]
    sizes = [x.size for x in jax.tree.leaves(pair)]
    return tuple(i for i, flag in enumerate(flags) if flag and read[i] and sizes[i])


@jax.custom_jvp
def _not_differentiated(key: Array, hidden: list[Array]) -> Array:
    """The key. Without this, JAX would give 0 for the slope in what a function closes over."""
    return key


@functools.partial(_not_differentiated.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> Any:
    if not all(isinstance(x, SymbolicZero) for x in tangents[1]):
        raise ValueError(
            "a function closes over a number that is being differentiated; put that number in the "
            "params of the problem or the policy, or apply it to the statistic's mean afterwards"
        )
    return primals[0], tangents[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _mean(question: Question, code_digest: Hashable, pair: Any, key: Array) -> Any:
    return blocks.means(question, code_digest, (), False, pair, key).value


@functools.partial(_mean.defjvp, symbolic_zeros=True)
def _(question: Question, code_digest: Hashable, primals: Any, tangents: Any) -> Any:
    changes = jax.tree.leaves(tangents[0])
    moving = _moving(primals[0], [not isinstance(x, SymbolicZero) for x in changes])
    found = _first_order(question, code_digest, moving, False, *primals)
    values, results = jax.tree.flatten(found.value)

    def change(row: int) -> Array:
        terms = zip(found.slopes, moving, strict=True)
        return sum((jnp.sum(x[row] * changes[i]) for x, i in terms), jnp.zeros_like(values[row]))

    return found.value, jax.tree.unflatten(results, list(map(change, range(len(values)))))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def _first_order(*arguments: Any) -> Means:
    return blocks.means(*arguments)


@_first_order.defjvp
def _(*arguments: Any) -> Any:
    raise ValueError(
        "an expectation's gradient is an estimate that can't be differentiated again; take "
        "differences of gradients for a second derivative"
    )
