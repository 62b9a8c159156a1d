"""Three published methods of safe Bayesian optimisation, each a choice of parts.

Their authors maximise, and call a point safe above a threshold. Here the cost is minimised, and a
constraint is safe at or below 0.
"""

import math
from dataclasses import KW_ONLY
from typing import Any, Self

from jaxevop.algorithms.domain import Domain
from jaxevop.algorithms.model_based import ModelBased, ModelBasedState
from jaxevop.algorithms.parts.gaussian_process import GaussianProcess
from jaxevop.algorithms.parts.grid import Grid, checked_counts
from jaxevop.algorithms.parts.grid_proposals import LosboProposal, SafeOptProposal
from jaxevop.algorithms.parts.line_proposal import DIRECTIONS, LineProposal
from jaxevop.algorithms.parts.safe_sets import (
    ConfidenceSet,
    Lipschitz,
    LipschitzSet,
    checked_noise_bound,
)
from jaxevop.core import checks
from jaxevop.core.pytree import Numbers, static
from jaxevop.core.task import Task

MAX_LINE_POINTS = 10_000
"""Laying out a line holds ``capacity`` numbers for each of its points and each output."""


class SafeBO(ModelBased):
    """The settings of the Gaussian processes, which the three methods share.

    Settings for the outputs are one number, or 1 + m: the cost's, then each constraint's.

    Attributes:
        beta: The standard deviations in a confidence bound. The authors' 2 guarantees nothing.
        kernel: ``"rbf"`` (the squared exponential), ``"matern32"`` or ``"matern52"``.
        length_scale: As a fraction of each input's range: one number, one for each input, or a row
            for each output. By default it is 0.2 for two inputs, and grows with their root.
        amplitude: The prior's standard deviation, in the outputs' units. By default it is 50 σ, and
            for a constraint at least twice the first reading's size. With the default, no choice
            depends on the outputs' units. With another, one does, as in the authors' code.
        prior_mean: By default the first reading for the cost, and 0 for a constraint. The authors'
            is 0 for all. One number is the cost's alone.
        model_noise: The σ that the processes assume; by default the stated one. In float32 it is at
            least 0.012 amplitudes, and more with a larger capacity.
        capacity: The most experiments that they store. Past that, repeats of a point are pooled,
            and the readings nearest to another are forgotten.
    """

    _: KW_ONLY
    beta: Numbers = 2.0
    kernel: str = static(default="rbf")
    length_scale: Numbers | None = None
    amplitude: Numbers | None = None
    prior_mean: Numbers | None = None
    model_noise: Numbers | None = None
    capacity: int = static(default=160)

    def __post_init__(self) -> None:
        checked = self._model()
        self._store(
            beta=checks.positive("beta", self.beta),
            length_scale=checked.length_scale,
            amplitude=checked.amplitude,
            prior_mean=checked.prior_mean,
            model_noise=checked.noise,
            capacity=checked.capacity,
        )

    def state_from(self, before: Self, state: ModelBasedState) -> ModelBasedState:
        """The prior can't change once the processes have learnt from it."""
        then = before.length_scale, before.amplitude, before.prior_mean
        now = self.length_scale, self.amplitude, self.prior_mean
        if any(old is not new for old, new in zip(then, now, strict=True)):
            raise ValueError(
                f"{type(self).__name__} fixes length_scale, amplitude and prior_mean at the start; "
                "let the policy set other numbers, such as beta"
            )
        return state

    def _on_grid(self, task: Task, counts: Any) -> GaussianProcess:
        grid = Grid.even(Domain(task), counts)
        return self._model(grid=grid, tracks=math.prod(grid.shape) if task.contexts else 0)

    def _model(self, **tracked: Any) -> GaussianProcess:
        return GaussianProcess(
            kernel=self.kernel,
            length_scale=self.length_scale,
            amplitude=self.amplitude,
            prior_mean=self.prior_mean,
            noise=self.model_noise,
            capacity=self.capacity,
            **tracked,
        )


class SafeOpt(SafeBO):
    """SafeOpt for several constraints (Berkenkamp, Krause and Schoellig), on a grid.

    Each cycle makes one experiment, at the most uncertain point that is safe by the confidence
    bounds, and that may be the best or may enlarge the safe set. It recommends the safe point with
    the least upper bound on the cost. It is only as safe as its prior is right.

    Given ``amplitude`` and ``prior_mean=0``, it chooses as the authors' package ``safeopt`` does.
    Where that raises an error, because no point of the grid is safe, this measures the start again.
    It also takes the settings of ``parts.SafeBO``, such as ``beta`` and ``length_scale``.

    A context is one more input of the processes, as in that paper. It counts toward the default
    ``grid``, since the posterior on the whole grid must then be computed in every cycle.

    Attributes:
        grid: The number of values of every input, or of each. By default it is 501, 51, 21, 13, 7
            and 5 for one to six inputs, and 4 for more. Past four inputs that is seldom fine enough
            to leave the start, so use ``SafeLineBO``.
        lipschitz: Constants as for ``Losbo``. They only decide which points may enlarge the set.
        threshold: Such a point needs an interval wider than ``beta`` times this, in some output.
        ucb: True tries the safe point with the least lower bound on the cost instead.
    """

    _: KW_ONLY
    grid: int | tuple[int, ...] | None = static(default=None)
    lipschitz: Numbers | None = None
    threshold: Numbers = 0.0
    ucb: bool = static(default=False)

    learns_contexts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        threshold = checks.non_negative("threshold", self.threshold)
        self._store(grid=checked_counts(self.grid), threshold=threshold)
        if self.lipschitz is not None:
            self._store(lipschitz=_checked_constants(self.lipschitz))
        if self.ucb not in (True, False):
            raise ValueError(f"ucb must be True or False, not {self.ucb!r}")

    def parts(self, task: Task) -> tuple[GaussianProcess, ConfidenceSet, SafeOptProposal]:
        """Gaussian processes on a grid, their confidence bounds, and SafeOpt's choice."""
        proposal = SafeOptProposal(
            self.beta,
            lipschitz=None if self.lipschitz is None else Lipschitz.of(task, self.lipschitz),
            threshold=self.threshold,
            ucb=self.ucb,
            standardised=self.amplitude is None,
        )
        return self._on_grid(task, self.grid), ConfidenceSet(self.beta), proposal


class Losbo(SafeBO):
    """Lipschitz-only safe Bayesian optimisation (Fiedler, Menn, Kreisköther and Trimpe, 2024).

    Each cycle makes one experiment on a grid, chosen much as by ``SafeOpt``. But a point is safe
    only if some reading, plus the noise bound, plus the most that the constraint can rise on the
    way from there, is at most 0. So no experiment violates while the constants and the bound hold,
    whatever the Gaussian processes say. It recommends the safe point with the least mean cost.

    The authors have one function, which is both objective and constraint. Here each output has its
    own process, and the constraints' safe sets are intersected. While no point of the grid is safe,
    it measures the start again. It also takes the settings of ``parts.SafeBO``. It learns the
    effect of contexts as ``SafeOpt`` does, and the constants must cover those inputs too.

    Attributes:
        lipschitz: In the user's units. Bounds on each constraint's slope along each input, shape
            ``(m, n)``; or, as the authors have it, on the length of its gradient: one number, or
            shape ``(m, 1)``.
        noise_bound: How far a reading may lie below the truth, in each constraint's units: one
            number or m. By default it is 5 σ, which Gaussian noise breaks in 3 of 10 million
            readings.
        grid: As for ``SafeOpt``.
    """

    lipschitz: Numbers = None
    _: KW_ONLY
    noise_bound: Numbers | None = None
    grid: int | tuple[int, ...] | None = static(default=None)

    learns_contexts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(lipschitz=_checked_constants(self.lipschitz), grid=checked_counts(self.grid))
        if self.noise_bound is not None:
            self._store(noise_bound=checked_noise_bound(self.noise_bound))

    def parts(self, task: Task) -> tuple[GaussianProcess, LipschitzSet, LosboProposal]:
        """Gaussian processes on a grid, the Lipschitz bounds there, and LoSBO's choice."""
        model, lipschitz = self._on_grid(task, self.grid), Lipschitz.of(task, self.lipschitz)
        # A grid that stays where it is holds all that the safe set needs to remember.
        capacity, grid = (self.capacity, None) if task.contexts else (1, model.grid)
        safe_set = LipschitzSet(lipschitz, self.noise_bound, capacity=capacity, grid=grid)
        return model, safe_set, LosboProposal(self.beta, lipschitz=lipschitz)


class SafeLineBO(SafeBO):
    """Safe Bayesian optimisation along lines (Kirschner et al., 2019), for many inputs.

    Each cycle makes one experiment. It measures the incumbent, which is its recommendation, lays a
    line through it, and searches the stretch of that line which is safe by the confidence bounds.
    Then it takes another line. It is only as safe as its prior is right. It never sees a context.

    It follows the authors' code as set for their safe experiments, so it uses the cost's confidence
    bound, and no Thompson sampling. Lengths are fractions of the ranges, where theirs are not, and
    gains count from the cost's prior mean. The ball of ``"ascent"`` has ``points`` candidates,
    drawn once, where theirs has 500. It also takes the settings of ``parts.SafeBO``.

    Attributes:
        direction: ``"random"``; ``"coordinate"``, for each axis in turn; or ``"ascent"``, for the
            way that the incumbent goes in 2n experiments within 0.1 of it.
        points: The number of candidates on a line.
        min_experiments: After more than so many, a line is left if it promises under 1% more.
        max_experiments: After so many, it is left anyway.
    """

    _: KW_ONLY
    direction: str = static(default="random")
    points: int = static(default=300)
    min_experiments: Numbers = 10.0
    max_experiments: Numbers = 30.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("direction", self.direction, DIRECTIONS)
        self._store(
            points=checks.integer("points", self.points, 3, MAX_LINE_POINTS),
            min_experiments=checks.non_negative("min_experiments", self.min_experiments),
            max_experiments=checks.positive("max_experiments", self.max_experiments),
        )

    def parts(self, task: Task) -> tuple[GaussianProcess, ConfidenceSet, LineProposal]:
        """Gaussian processes that track a line, their confidence bounds, and the line search."""
        proposal = LineProposal(
            self.beta,
            direction=self.direction,
            min_experiments=self.min_experiments,
            max_experiments=self.max_experiments,
            standardised=self.amplitude is None,
        )
        return self._model(tracks=self.points), ConfidenceSet(self.beta), proposal


def _checked_constants(lipschitz: Any) -> Numbers:
    constants = checks.array("lipschitz", lipschitz)
    return checks.require("lipschitz", constants, lambda x: x >= 0, "0 or more")
