"""A shield around any algorithm, with a proved bound on the risk."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxevop.algorithms.certificate import Certificate, Sites
from jaxevop.algorithms.domain import Domain, Probes
from jaxevop.algorithms.parts.protocols import Readings
from jaxevop.algorithms.parts.safe_sets import Lipschitz
from jaxevop.algorithms.protocol import cycle_status
from jaxevop.algorithms.wrapper import Wrapper
from jaxevop.core import checks
from jaxevop.core.pytree import Numbers, static
from jaxevop.core.task import Status, Task


class ShieldedState(NamedTuple):
    """What ``Shielded`` carries from one cycle to the next.

    Attributes:
        inner: The state of the algorithm inside.
        sites: What is certified.
        contradicted: Which constraints' constants the readings have contradicted.
        reference: The scaled recommendation, which holds the contexts' present values.
        certified: Whether that is certified; None without contexts, where the start always is.
    """

    inner: Any
    sites: Sites
    contradicted: Array
    reference: Array
    certified: Array | None = None


class ShieldedInfo(NamedTuple):
    """What the shield did in one cycle.

    Attributes:
        status: A ``Status`` code.
        upper_bound: The certified bound on each constraint at the new reference.
        backoff: That of the algorithm inside.
        shortened: How many of its experiments weren't certified, and so were cut short.
        contradicted: Which constraints' constants the readings have contradicted so far.
        report: The report of the algorithm inside.
    """

    status: Array
    upper_bound: Array
    backoff: Array
    shortened: Array
    contradicted: Array
    report: Any


class Shielded(Wrapper):
    """Lets an experiment or a recommendation through only if it is certified to be safe.

    A point x is certified if, for each constraint, the k readings at some point p give
    ``mean + σ √(2 ln(1/δ) / k) + Σ κ_i |x_i - p_i| ≤ 0``. The chances δ add up to ``risk``. So a
    campaign of any length is unsafe with at most that probability, if the start is safe, the
    constants κ hold, the plant doesn't drift, and each error is sub-Gaussian with mean 0 and the
    stated σ, whatever came before.

    Any other point is replaced by the certified one that is nearest to it on a line from a measured
    point; at worst, that point is measured again. The algorithm inside gets such a reading if it
    ``takes_points_as_run``, and otherwise hears that its experiment was left out.

    If readings contradict the assumptions, the status is ``CONTRADICTED`` from then on. The shield
    then makes no experiment, and recommends the measured point with the most room.

    With contexts, the constants cover those inputs too, and points are certified for their present
    values. While none is, the status is ``UNCERTIFIED`` and no experiment is made. A missing
    reading certifies nothing. Outliers break the assumptions.

    Attributes:
        algorithm: What proposes the points.
        lipschitz: Bounds κ on the size of each constraint's slope along each input, in the user's
            units, shape ``(m, n)``. They must hold in the whole box.
        risk: The most that the chance of a violation or an unsafe recommendation may be.
        capacity: How many measured points it keeps; by default 64, and four cycles' worth.
            Forgetting the least used one can only make it more careful.

    >>> import jaxevop as je
    >>> problem = je.Problem(lambda u: (-u[0], [2 * u[0] - 1]), [0], [1], [0.1], 0.01, 0.01)
    >>> reckless = je.Evop(noise_margin=0, slope_margin=0, backoff=False)
    >>> bool(je.run(problem, Shielded(reckless, [[2.0]]), jax.random.key(0)).violated)
    False
    """

    lipschitz: Numbers
    risk: Numbers = 1e-3
    _: KW_ONLY
    capacity: int | None = static(default=None)

    risk_jumps_with_radius = False
    learns_contexts = True
    takes_missing_readings = True

    def __post_init__(self) -> None:
        super().__post_init__()
        lipschitz = checks.array("lipschitz", self.lipschitz)
        checks.require("lipschitz", lipschitz, lambda x: x >= 0, "0 or more, as sizes of slopes")
        self._store(lipschitz=lipschitz, risk=checks.probability("risk", self.risk))
        if self.capacity is not None:
            self._store(capacity=checks.integer("capacity", self.capacity, 4, checks.MAX_CYCLES))

    def init(self, task: Task, measured: Array, key: Array) -> ShieldedState:
        """The start is taken to be safe, and its reading certifies what lies around it."""
        inner = self.algorithm.init(task, measured, key)
        probes = len(jax.eval_shape(lambda: self.algorithm.ask(task, inner))[1])
        constants, capacity = Lipschitz.of(task, self.lipschitz), self.capacity or 64 + 4 * probes
        blank = Certificate.blank(task, constants, self.risk, capacity)
        certificate, contradicted = blank.observe(Readings.first(task, measured))
        state = ShieldedState(inner, certificate.sites, contradicted, jnp.asarray(task.start))
        return self.with_inner_state(task, state, inner)

    def ask(self, task: Task, state: ShieldedState) -> Probes:
        """The experiments of the algorithm inside, each as far as it is certified."""
        points, wanted = self.algorithm.ask(task, state.inner)
        points, certified = jax.vmap(lambda x: self._nearest(task, state, x))(points)
        allowed = certified & Domain(task).permits(points) & ~jnp.any(state.contradicted)
        return Probes(points, wanted & allowed)

    def state_in_context(self, task: Task, state: ShieldedState, values: Array) -> ShieldedState:
        """The algorithm inside recommends for the new values, as far as that is certified."""
        state = state._replace(reference=task.in_context(state.reference, values))
        return super().state_in_context(task, state, values)

    def tell(
        self, task: Task, state: ShieldedState, probes: Probes, measured: Array
    ) -> tuple[ShieldedState, ShieldedInfo]:
        """Tighten the certificate, and tell the algorithm inside what it can use."""
        before, (points, wanted) = (
            self._certificate(task, state),
            self.algorithm.ask(task, state.inner),
        )
        whole = wanted & jax.vmap(before.certifies)(points)
        if task.contexts:
            whole &= Domain(task).permits(points)
        told, values = probes, measured
        if not self.takes_points_as_run:
            told = Probes(points, probes.made & whole)
            values = jnp.where(told.made[:, None], measured, 0)
        inner, report = self.algorithm.tell(task, state.inner, told, values)

        certificate, contradicted = before.observe(Readings.of(task, probes, measured))
        new = state._replace(
            sites=certificate.sites, contradicted=state.contradicted | contradicted
        )
        new = self.with_inner_state(task, new, inner)
        moved = jnp.any(new.reference != state.reference)
        stalled = ~moved & ((report.status == Status.STALLED.value) | ~jnp.any(whole))
        status = cycle_status(report.status != Status.FAILED.value, stalled, moved)
        if new.certified is not None:
            status = jnp.where(new.certified, status, Status.UNCERTIFIED.value)
        info = ShieldedInfo(
            status=jnp.where(jnp.any(new.contradicted), Status.CONTRADICTED.value, status),
            upper_bound=certificate.upper_bound(new.reference),
            backoff=report.backoff,
            shortened=jnp.sum(wanted & ~whole),
            contradicted=new.contradicted,
            report=report,
        )
        return new, info

    def reference(self, task: Task, state: ShieldedState) -> Array:
        """The recommendation of the algorithm inside, as far as it is certified."""
        return state.reference

    def with_inner_state(self, task: Task, state: ShieldedState, inner: Any) -> ShieldedState:
        """Its new recommendation is certified too."""
        reference, certified = self._nearest(task, state, self.algorithm.reference(task, inner))
        domain = Domain.around(task, state.reference)
        safest = self._certificate(task, state).within(domain).safest()
        reference = jnp.where(jnp.any(state.contradicted), safest, reference)
        certified = certified if task.contexts else None  # type: ignore[assignment]
        return state._replace(inner=inner, reference=reference, certified=certified)

    def state_after_restart(self, fresh: ShieldedState, old: ShieldedState) -> ShieldedState:
        """The certificate goes on, since a restart's first reading needn't be from its start."""
        return old._replace(inner=self.algorithm.state_after_restart(fresh.inner, old.inner))

    def lattice_spacing(self, task: Task) -> None:
        """A move that is cut short leaves any lattice."""

    def _certificate(self, task: Task, state: ShieldedState) -> Certificate:
        return Certificate(task, Lipschitz.of(task, self.lipschitz), self.risk, state.sites)

    def _nearest(self, task: Task, state: ShieldedState, target: Array) -> tuple[Array, Array]:
        """The point if it is certified, or else one that is and can be set; and whether any is."""
        domain, certificate = Domain.around(task, state.reference), self._certificate(task, state)
        target = domain.placed(jnp.where(jnp.isfinite(target), target, state.reference))
        found, site, end = certificate.within(domain).approach(target)
        end = domain.toward(site, end)
        end = jnp.where(domain.permits(end), end, site)
        whole = certificate.certifies(target)
        if not task.contexts:
            return jnp.where(whole, target, end), jnp.array(True)
        whole &= domain.permits(target)
        home = domain.placed(task.start)
        end = jnp.where(found, end, home)
        return jnp.where(whole, target, end), whole | found | domain.is_given_safe(home)
