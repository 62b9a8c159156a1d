"""What an algorithm may declare beyond its four methods, grouped by who asks.

Every hook has a default, so an algorithm gives only those of the group that it cares for.
"""

from typing import Any, ClassVar, Self

from jax import Array

from jaxevop.algorithms.domain import Probes
from jaxevop.core.pytree import Numbers, Pytree
from jaxevop.core.task import Task


class StudyHooks(Pytree):
    """For studies and tuning: where the experiments lie, and how noisy they are.

    Attributes:
        risk_jumps_with_radius: Whether a slightly different radius may have a very different
            risk. Tuning then checks many radii.
    """

    risk_jumps_with_radius: ClassVar[bool] = False

    def lattice_spacing(self, task: Task) -> Numbers | None:
        """The h for which every probe and reference lies on ``task.start + h·Zⁿ``, or None.

        A cycle may move at most one site along each axis. Studies then evaluate the plant once
        for each site. A point that leaves the lattice is still evaluated exactly.

        Args:
            task: The process.
        """
        return None

    def noise_factor(self, cycle: Array) -> Numbers:
        """The factor on the plant's own noise in a cycle. Only a simulation obeys it.

        Args:
            cycle: Its number, from 1.
        """
        return 1.0

    def nominal_radius(self) -> Numbers | None:
        """The probes' usual scaled distance, or None. By default it is the setting ``radius``.

        Tuning tests the settings with it slightly off.
        """
        return getattr(self, "radius", None)

    def least_radius(self, cycles: int) -> Numbers | None:
        """The least that the nominal radius becomes. The precision must resolve that.

        Args:
            cycles: The length of the campaign.
        """
        return self.nominal_radius()

    def with_nominal_radius(self, radius: Numbers) -> Self:
        """A copy with another ``nominal_radius``; ``ValueError`` if it can't have that one.

        Args:
            radius: As a fraction of each input's range.
        """
        return self.replace(radius=radius)


class CampaignHooks(Pytree):
    """For real campaigns: going on after a correction, and explaining a decision.

    Attributes:
        takes_points_as_run: Whether ``tell`` can use experiments that were run elsewhere than
            ``ask`` said, and any number of them.
    """

    takes_points_as_run: ClassVar[bool] = False

    def state_at(self, task: Task, state: Any, centre: Array) -> Any | None:
        """The same knowledge with another ``centre``, or None if it can only start afresh there.

        Args:
            task: The process.
            state: From ``init`` or the last ``tell``.
            centre: A scaled point, shape ``(n,)``.
        """
        return None

    def state_with_earlier_runs(
        self, task: Task, state: Any, runs: Probes, measured: Array
    ) -> Any | None:
        """The state after runs of another time near its centre, or None if it can't use them.

        Args:
            task: The process.
            state: From ``init`` or the last ``tell``.
            runs: Their scaled points, in any number r.
            measured: Their readings, shape ``(r, 1 + m)``.
        """
        return None

    def state_after_restart(self, fresh: Any, old: Any) -> Any:
        """A real campaign's new state from ``init``, with what still holds of its old one.

        Args:
            fresh: From ``init`` at the new start.
            old: The last state before the restart.
        """
        return fresh

    def reported_gradients(self, report: Any) -> Array | None:
        """The outputs' scaled slopes in a report of ``tell``, shape ``(1 + m, n)``, or None.

        Args:
            report: From ``tell``.
        """
        return None

    def reported_active(self, report: Any) -> Array | None:
        """Which constraints a report calls nearly active, or None if it doesn't say.

        Args:
            report: From ``tell``.
        """
        return None

    def reported_kinks(self, report: Any) -> Array | None:
        """Which unmarked constraints have just read as at a kink, or None if it doesn't say.

        Studies and real campaigns then warn of them.

        Args:
            report: From ``tell``.
        """
        return None


class GradientHooks(Pytree):
    """For gradients, and the policies that are trained with them."""

    def state_from(self, before: Self, state: Any) -> Any:
        """The state of ``before``, which had other numbers, as these numbers need it.

        A ``Policy`` calls it. Give it if a state is in units of a setting, such as the radius.

        Args:
            before: The same algorithm with the last cycle's numbers.
            state: Its state.
        """
        return state

    def with_exploration(self, on: Numbers) -> Self | None:
        """A copy that adds noise to its own decisions where ``on`` is true, or None if it can't.

        ``expectation`` then takes the score gradient in the numbers that ``log_likelihood`` reads.
        Those must act on a campaign through such decisions alone.

        Args:
            on: A boolean, which may be traced.
        """
        return None

    def log_likelihood(self, report: Any) -> Array:
        """The log density, up to a constant, of one cycle's noisy decisions.

        Args:
            report: From ``tell``.
        """
        raise NotImplementedError(f"{type(self).__name__} explores, so it needs a log_likelihood")
