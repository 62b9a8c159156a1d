"""Confidence bounds on the constraints, from repeated readings and Lipschitz constants alone.

A *site* is a point whose readings are averaged. Where a reading goes is settled by its point, and
so before its noise is drawn. That is all that the proof in the manual needs of it.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevop.algorithms.domain import Domain
from jaxevop.algorithms.parts.protocols import Readings
from jaxevop.algorithms.parts.safe_sets import Lipschitz
from jaxevop.core.numerics import safe_divide, safe_norm, safe_sqrt
from jaxevop.core.pytree import Numbers, Pytree, unchecked
from jaxevop.core.task import Task

NEAR = 0.5
"""In σ. A reading joins a site if no constraint can differ by more between the two points. That
costs a tenth of one reading's margin, and lets moves that were cut short count as repeats."""

ROUNDING = 16
"""So many roundings of each input are allowed for. Without noise, nothing else would keep an
experiment from landing on a limit."""


class Sites(NamedTuple):
    """What is known at each of c sites. The first is the start, and is never forgotten.

    Attributes:
        points: Scaled, shape ``(c, n)``.
        numbers: In which order they were opened, from 1; 0 where there is none yet.
        used: The number of the last experiment that each received or certified.
        counts: How many readings of each constraint it has, shape ``(c, m)`` like the rest.
        means: Their mean.
        rises: The mean of the most that the constraint changes between them and the site.
        lower: The highest lower bound so far on the constraint there.
        upper: The lowest upper bound.
        variances: The mean of its readings' σ²; None while all have the stated one.
    """

    points: Array
    numbers: Array
    used: Array
    counts: Array
    means: Array
    rises: Array
    lower: Array
    upper: Array
    variances: Array | None = None


class Certificate(Pytree):
    """Bounds that all hold at once, for ever, with a probability of at least ``1 - risk``.

    Attributes:
        task: The process.
        lipschitz: Its constants.
        risk: That probability's complement.
        sites: What has been measured.
    """

    task: Task
    lipschitz: Lipschitz
    risk: Numbers
    sites: Sites

    @classmethod
    def blank(cls, task: Task, lipschitz: Lipschitz, risk: Numbers, capacity: int) -> Self:
        """It knows only that the start is safe."""
        first = np.arange(capacity) == 0
        zeros = jnp.zeros((capacity, len(task.noise) - 1))
        points = jnp.zeros((capacity, len(task.start))) + task.start[None]
        numbers, upper = jnp.asarray(first, jnp.int32), jnp.where(first[:, None], zeros, jnp.inf)
        sites = Sites(points, numbers, 0 * numbers, zeros, zeros, zeros, zeros - jnp.inf, upper)
        return cls(task, lipschitz, risk, sites)

    def upper_bound(self, point: Array) -> Array:
        """On each constraint at a scaled point, shape ``(m,)``."""
        return jnp.min(self.sites.upper + self._rises(point), axis=0)

    def certifies(self, point: Array) -> Array:
        """Whether every bound at a scaled point is at most 0."""
        return jnp.all(self.upper_bound(point) <= 0)

    def within(self, domain: Domain) -> Self:
        """The sites moved to the contexts' present values, with what that may add to each bound.

        It serves to choose points, and must not ``observe``.
        """
        if domain.context is None:
            return self
        sites, points = self.sites, domain.placed(self.sites.points)
        rises = self.lipschitz.rise(points - sites.points)
        # A known constraint may forbid today what it permitted under other conditions.
        rises = jnp.where(domain.permits(points)[:, None], rises, jnp.inf)
        moved = sites._replace(points=points, rises=sites.rises + rises, upper=sites.upper + rises)
        return unchecked(self, sites=moved)

    def approach(self, target: Array) -> tuple[Array, Array, Array]:
        """The nearest that a certified line from some site gets to a scaled point.

        Returns:
            Whether there is such a line; its site; and where it ends.
        """
        rises, points = self._rises(target), self.sites.points
        parts = jnp.minimum(self._reaches(rises), 1)
        left = jnp.where(parts >= 0, (1 - parts) * safe_norm(target[None] - points), jnp.inf)
        site = points[best := jnp.argmin(left)]
        return parts[best] >= 0, site, site + parts[best] * (target - site)

    def safest(self) -> Array:
        """The site whose own readings leave the most room, or the start if none shows any.

        That hardly rests on the constants, and so still means something once they are contradicted.
        """
        sites, noise = self.sites, self.task.noise[None, 1:]
        margins = self._margin(sites.numbers[:, None], sites.counts, sites.variances, sites.counts)
        bounds = sites.means + sites.rises + margins
        units = jnp.where(noise > 0, noise, jnp.max(jnp.abs(sites.means), axis=0, keepdims=True))
        room = jnp.where(sites.counts > 0, safe_divide(-bounds, units), -1)
        room = jnp.min(room, axis=1, initial=jnp.inf)
        return sites.points[jnp.argmax(jnp.maximum(room, 0))]

    def observe(self, readings: Readings) -> tuple[Self, Array]:
        """The certificate after these readings, and which constraints' bounds they contradict."""

        def take(sites: Sites, row: tuple[Array, ...]) -> tuple[Sites, Array]:
            return unchecked(self, sites=sites)._with_reading(*row)

        usable = readings.usable[:, 1:]
        points = jnp.where(jnp.any(usable, axis=1, keepdims=True), readings.points, 0)
        values, noise = (jnp.where(usable, x[:, 1:], 0) for x in (readings.values, readings.noise))
        sites = self.sites
        if sites.variances is None and not self.task.has_even_noise:
            sites = sites._replace(variances=0 * sites.counts + self.task.noise[None, 1:] ** 2)
        sites, contradicted = jax.lax.scan(take, sites, (points, values, noise, usable))
        return unchecked(self, sites=sites), jnp.any(contradicted, axis=0)

    def _with_reading(
        self, point: Array, values: Array, noise: Array, usable: Array
    ) -> tuple[Sites, Array]:
        sites, rises, places = self.sites, self._rises(point), np.arange(len(self.sites.points))
        lowest, highest = jnp.max(sites.lower - rises, 0), jnp.min(sites.upper + rises, 0)
        now, counts = jnp.max(sites.used) + 1, jnp.any(usable)
        certifies = (places == jnp.argmax(self._reaches(rises))) & counts
        sites = sites._replace(used=jnp.where(certifies, now, sites.used))

        near = (sites.numbers > 0) & jnp.all(rises <= NEAR * self.task.noise[None, 1:], axis=1)
        nearest = jnp.argmin(jnp.where(near, safe_norm(point[None] - sites.points), jnp.inf))
        joins, least_used = jnp.any(near), 1 + jnp.argmin(sites.used[1:])
        none = jnp.zeros_like(values)
        opened = Sites(point, jnp.max(sites.numbers) + 1, now, none, none, none, lowest, highest)
        own = None if sites.variances is None else noise**2
        opened = opened._replace(variances=own)
        site = jax.tree.map(lambda x, new: jnp.where(joins, x[nearest], new), sites, opened)

        rise, count = jnp.where(joins, rises[nearest], 0), site.counts + usable
        weight = jnp.where(usable, safe_divide(1.0, count), 0)
        mean = site.means + weight * (values - site.means)
        mean_rise = site.rises + weight * (rise - site.rises)
        variance = None if own is None else site.variances + weight * (own - site.variances)
        of_one = self._margin(site.numbers, count, own, jnp.ones_like(count))
        of_mean = self._margin(site.numbers, count, variance, count)
        lower = jnp.where(usable, jnp.maximum(site.lower, mean - mean_rise - of_mean), site.lower)
        upper = jnp.where(usable, jnp.minimum(site.upper, mean + mean_rise + of_mean), site.upper)
        site = Sites(site.points, site.numbers, now, count, mean, mean_rise, lower, upper, variance)

        # The reading is judged alone too, since a mean of many would be slow to show a shift.
        lowest = jnp.maximum(jnp.maximum(lowest, lower - rise), values - of_one)
        contradicted = usable & (lowest > jnp.minimum(highest, upper + rise))
        here = (places == jnp.where(joins, nearest, least_used)) & counts

        def stored(old: Array, new: Array) -> Array:
            return jnp.where(here.reshape(-1, *[1] * new.ndim), new[None], old)

        return jax.tree.map(stored, sites, site), contradicted

    def _margin(self, number: Array, count: Array, variance: Array | None, read: Array) -> Array:
        """How far the mean of ``read`` readings may lie from the truth, at a site with ``count``.

        The k-th mean at site s may err with the probability ``δ = risk / (m s (s + 1) k (k + 1))``,
        which adds up to ``risk``. For sub-Gaussian noise that is ``σ √(2 ln(1/δ) / k)``. Where
        readings differ in σ, it is the root of their mean ``variance``.
        """
        task, s, k = self.task, jnp.maximum(number.astype(float), 1), jnp.maximum(count, 1)
        m, shape = len(task.noise) - 1, k.shape
        share = jnp.log(s * (s + 1)) + jnp.log(k * (k + 1)) + np.log(max(m, 1))
        multiple = jnp.sqrt(2 * (share - jnp.log(self.risk)) / jnp.maximum(read, 1))
        floor = jnp.broadcast_to(task.noise[1:], shape)
        noise = floor if variance is None else safe_sqrt(variance)
        margin = multiple * noise
        if task.relative_noise is not None:
            # σ was judged from the readings, but is that of the truth, which may lie the margin
            # itself farther from 0, and twice NEAR floors more. This solves for that margin.
            slope = jnp.broadcast_to(jnp.broadcast_to(task.relative_noise, 1 + m)[1:], shape)
            left = 1 - multiple * slope
            margin = safe_divide(multiple * (noise + 2 * NEAR * slope * floor), left)
            margin = jnp.where(left > 0, margin, jnp.inf)
        sizes = jnp.maximum(jnp.abs(task.lower), jnp.abs(task.upper)) / (task.upper - task.lower)
        rounding = self.lipschitz.rise(ROUNDING * jnp.finfo(noise.dtype).eps * (1 + sizes))
        return margin + jnp.broadcast_to(rounding, shape)

    def _rises(self, point: Array) -> Array:
        """The most that each constraint changes between each site and a point, ``(c, m)``."""
        return self.lipschitz.rise(point[None] - self.sites.points)

    def _reaches(self, rises: Array) -> Array:
        """The multiple of its way to a point that each site certifies; -1 if not even itself."""
        safe = self.sites.upper <= 0
        room = jnp.where(safe, -self.sites.upper, 0)
        reaches = jnp.where(rises > 0, safe_divide(room, rises), jnp.inf)
        return jnp.where(jnp.all(safe, axis=1), jnp.min(reaches, axis=1, initial=jnp.inf), -1)
