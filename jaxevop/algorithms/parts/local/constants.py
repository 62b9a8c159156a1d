"""The fixed numbers of ``PooledEvop``, each with its reason. Lengths are in radii.

The reasons say why a number is there, and which way it errs. Most values were then chosen by the
studies of ``benchmarks/algorithms.py``. Changing one changes decisions, so raise the ``revision``.
"""

# The model: how rough a plant may be.

THIRD_DERIVATIVE = 5.0
"""The standard deviation of a third derivative, in curvatures per length scale. No probe measures
it, so it is set high."""

HIDDEN_CURVATURE = 3.0
"""A constraint that looks flat may still curve by this many slacks per squared length scale."""

LEAST_ROUGHNESS = 0.1
"""Small residuals lower the variance of the missing terms, but to no less than this part: the plant
may be rougher farther on."""

LARGEST_SCORE = 10
"""Of the residuals' evidence for roughness. More would only overflow, as the factor stops at 1."""

RESOLUTION = 0.01
"""The least noise, as a part of an output's change over a radius. It bounds the conditioning."""

ROUNDING_ERROR = 4
"""The least noise, in units of the last digit of an output's value, which a few sums lose."""

WIDENING = 1e-4
"""The relative growth of each variance. Without it, rounding could make one negative in float32."""

PRIOR_SLOPE = 3
"""The first slopes may be so many times what the first probes show, so the prior hardly binds."""

PRIOR_CURVATURE = 2.5
"""Near the start, a curvature's standard deviation in slopes, until probes have measured it."""

PRIOR_DRIFT = 1 / 3
DRIFT_CHANGE = 0.01
"""In σ a cycle: the prior's standard deviation of the drift, and how much that may change. More
would follow faster drifts, and pool fewer cycles on a steady plant."""

MEMORY = 0.7
"""The part of the surprise that outlives a cycle, so that it averages about three."""

GUESS_WEIGHT = 2.0
"""How many measurements a first guess of σ is worth: few, so that a bad one is soon outweighed."""

GUESS_MARGIN = 2.0
"""An estimate of σ from ν measurements is used times 1 + this/√ν, about 3 standard errors more."""

WITHIN_NOISE = 3.0
"""A start this many σ from a limit needs all its measurements to show that it is safe at all, and
can spare none to learn a drift."""

FAIRLY_SURE = 1.5
"""The standard deviations taken off a slope that sets the curvatures' prior, lest noise set it."""

STALENESS = 0.25
"""The standard deviation of the change in a slope since runs of another time, as a part of the
slopes' size."""

ANY_LEVEL = 1e4
"""The variance of those runs' common offset, over that of the differences at hand: so large that
they say nothing of today's level."""

REFITS = 3
"""The passes in which their noise is raised to match their scatter. Each does most of the rest."""

CONTEXT_RADIUS = 4
"""A context's unit of length, and so its length scale, over that of the other inputs. Its range is
what the world happens to do, which is seldom as much as a plant can stand."""

UNSEEN = 2
"""A context that is this far beyond the values seen, and one usual step more, may do anything."""

PACE_RATE = 0.2
"""The weight of a context's last step in its usual one, so that about five are averaged."""

# The model: readings that don't fit it.

WILD = 4.5
"""The standard deviations beyond which a reading is wild. By chance, 1 in 150,000 is."""

ABSURD = 2.0**20
"""An output's unit grows by at most this factor at once, so that float32 holds what is known."""

UNIT_LEEWAY = 2.0**8
"""Readings may be so many times larger or smaller than their unit before that is changed."""

SHIFTED = 4.0
"""The same for the mean of a cycle's readings. It must be less, so that one wild reading is enough
where the only other may be a slip."""

SHORTEST_LEVER = 0.1
"""A wild reading that is nearer the centre says too little of slopes and curvatures to put them in
doubt by all of its residual."""

# The safe set: how far the model is trusted.

PROBE_MARGIN = 1.2
"""The factor on ``noise_margin`` for experiments, which go up to their bounds in every cycle."""

REFERENCE_MARGIN = 2 / 3
"""The part of that margin for a claim that is made once, such as the recommendation."""

MARGIN_RAMP = 4
"""Until a slope is known, a probe's margin rises from the reference's by 1/this for each σ of slack
beyond the first. Near a limit, the whole margin would take hundreds of cycles to find a slope."""

WALL_CURVATURE = 8.0
WALL_MEMORY = 0.9
"""A constraint that keeps getting steeper may outrun any parabola. This is the curvature, in
slacks, allowed for a slope that is all new; and the part of that kept each cycle."""

KINK = 4.0
"""How much a gradient may change at a kink, in lengths of the present one. It covers a piece that
is five times as steep, or three times as steep the other way."""

PROBE_CHECKS = (0.25, 0.4, 1.0)
MOVE_CHECKS = (0.4, 1.0)
"""The parts of a probe, and of a move, at which bounds are computed. Between them a convex bound
lies below its chord, which is used. Each more costs time in every cycle."""

ONE_STEP_BEND = 1 / 3
ONE_STEP_WALL = 0.2
"""The parts of the margin for bends, and for a wall, that a single step of an input keeps. Only a
probe can lessen that doubt, so with the whole margin a coarse input would never be probed again."""

# The proposal: probes.

NEAREST = 0.025
"""How near a reference comes to a limit, and so how long a probe may be that nothing certifies."""

ESCAPE = 0.5
"""The length of such probes where the start is surely unsafe: they must find the way out soon."""

GROWTH = 4.0
"""A probe is at most so many times as long as the last along its axis, which bounds how far the
model extrapolates, and reaches a whole radius in three cycles."""

STILL_GROWING = 2
"""While some probe may be so many times as long as before, a campaign hasn't stalled."""

BLOCKED = 0.02
"""A probe this much shorter than its opposite would show nothing, so it goes to the opposite side,
at half the length."""

# The proposal: moves.

ROOM_AT_REST = 2
ROOM_FOR_SPEED = 4
"""In thirds of ``probe_margin``: the centre's room for probes, and what a move of a whole radius
adds to it, since a moving model knows less."""

KEPT_ROOM = 3
"""A move along a limit adds doubt, so it may use up some of the room, but keeps 1/this."""

FORESIGHT = 8.0
"""The cycles of drift for which the centre keeps room, since it needs probes to retreat."""

CONTEXT_ROOM = 2.0
"""The same in usual steps of the contexts. It may give way by a radius more after each."""

KINK_ROOM = 0.15
"""Beside a limit with kinks, the centre keeps room to go this far beyond its last probes."""

DOUBT_DAMPING = 5.0
LEAST_DAMPING = 0.1
"""Beside the curvature, a move is resisted by these times the cost slope's doubt and its size, so
that it follows no noise, and has a finite length on a plane."""

FIRST_CURVATURE_FACTOR = 2
CURVATURE_FACTORS = (0.2, 8.0)
CURVATURE_FACTOR_RATE = 0.3
"""The model's curvature is noisy and lacks its mixed terms, so it is used times a factor, as in the
Levenberg-Marquardt method. That falls at this rate while moves agree, and rises while not."""

BLOCKED_MOVE = 10
"""A move that the bounds cut to 1/this of its aim, and to under half of ``NEAREST``, isn't made."""

LEAST_MOVE = NEAREST / 100
"""A shorter move is reported as staying."""

MAX_MULTIPLIER = 30.0
"""Rows have unit length, so a multiplier this large means that no move meets the constraints."""

SWEEPS = (3, 5)
"""The search for a move takes one for each constraint, within these bounds. Few are enough, since
each cycle goes on from the last multipliers."""

# The proposal: going back.

VISITS = 5
VISIT_SPACING = 2.0
"""So many centres are remembered, the start included, and this far apart. A move covers a shorter
way back, and after a longer one than they span little is lost by going to the start."""

UNEVEN_CHANGE = 0.25
"""The standard deviation of a shift at one of them, as a part of the shift at the centre."""

LIKELY = 2.0
"""The standard deviations of room that make such a point worth blind probes, when none has more."""

# The proposal: inputs with steps.

CHANGES = 3
"""So many inputs may be changed, one after another, to make up for the rounding of a move."""

TRIALS = (-0.5, -0.2, -0.08, -0.03, 0.03, 0.08, 0.2, 0.5)
"""The changes that are tried on each input, beside one step to each side. They rise geometrically,
since the right size isn't known."""

PENALTY = 100.0
"""The weight of room that is lacking, against the cost. Both have slopes of about 1."""
