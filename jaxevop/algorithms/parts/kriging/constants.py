"""The fixed numbers of ``GpEvop``, each with its reason. Lengths are fractions of the box.

The reasons say why a number is there, and which way it errs. The values were then chosen on random
problems with walls, kinks and narrow valleys, and compared on some of the suite. Changing one
changes decisions, so raise the ``revision``.
"""

# The prior. An output's scale is its slope, plus its height over HIDDEN_LENGTH.

HIDDEN_LENGTH = 0.2
"""A constraint that looks flat is expected to bend as if its slope used up its slack over this."""

COST_HEIGHT = 10.0
"""In σ. The cost has no slack to go by, and a smaller change than this would hardly matter."""

ROUGHNESS = 0.6
"""The prior's median for the change of a slope across the box, apart from that of a steady
curvature, in scales. The curvature's median is 1."""

PRIOR_SPREAD = 1.2
"""The standard deviation of both amplitudes' logarithms: 95% lie within a factor of 10."""

PRIOR_PENALTY = 3.0
"""The log odds against each next larger drift or noise: 1 to 20, which a few readings overturn."""

STEADY_DRIFT = 2.0
"""After so many readings, a level's steady drift outweighs its wandering. A random walk alone would
lag behind a plant that fouls."""

MOMENT = 3.0
"""The posterior moment that gives an amplitude. The second would give the right variance. Bounds
lie far out in the tail, where the larger amplitudes count for more."""

MEMORY = 5.0
"""The evidence on amplitudes fades over so many times n + 2 readings, since plants are rougher in
some places than in others. It takes n + 2 to see one residual."""

SLOPE_MEMORY = 2.0
"""The steepest slope seen fades over so many times n + 2 readings. A slope passes through 0 at the
bottom of a valley, whose sides are no flatter for that."""

SCALE_MEMORY = 0.8
"""The part of a scale that outlives a reading, so that it doesn't jump with each one's slack."""

SURPRISING = 1.5
"""What a reading rises beyond so many standard deviations of its prediction counts as a slope seen.
It is often the only sign of a wall ahead."""

LEAST_WAY = 0.02
"""It is added to the length of that rise, lest noise over a short move pass for a wall."""

FAIRLY_SURE = 2.0
"""The standard deviations taken off a slope that sets a scale, lest noise set it."""

FLAT_PRIOR = 1e3
"""The prior standard deviation of a slope, in scales: so wide that only readings certify a move."""

RESOLUTION = 5e-4
"""The least noise is an output's change over this length. It bounds the conditioning, and keeps
some slack where readings are exact."""

ROUNDING_ERROR = 4
"""It is also at least so many units of the last digit of a value, which a few sums lose."""

DIFFERENCE = 2e-3
"""The length of a difference quotient: about the cube root of float32's precision."""

# A rough model of the plant.

TRUST_DOUBT = 0.6
"""The prior standard deviation of the factor on the model. One that fits the slopes may still bend
wrongly, so a factor of 0 must stay plausible."""

SLOPE_DOUBT = 0.7
NEAR_LIMIT = 0.05
"""That of the error in each slope: so much of the model's steepest, plus a slope that would use up
the slack over the second. At five standard deviations, the first move is safe even if the model's
slopes have the wrong sign, or if it is flat and the limit is 0.01 away."""

# Wild readings.

WILD = 4.5
WILDLY_LOW = 3.5
"""A reading so many standard deviations from its prediction is measured again before it counts.
The second is for a constraint that reads low, which would certify what isn't safe."""

CLIPPED = 3.0
"""Meanwhile it counts as one so far off, so that a rough plant or a wrong σ is still learnt."""

UNSUPPORTED = 0.8
"""No other reading bears out one with more leverage. That is so of the first few, which may be wild
without seeming so."""

SAME_POINT = 0.01
"""A repeat may be so far off, as when settings are rounded."""

# The safe set.

MARGIN = 5.3
"""The standard deviations in a bound. Five would do for a campaign's thousands of bounds if the
model were right. The rest is for limits that bend more than the readings have shown."""

SLOPE_MARGIN = 1.5
"""Beyond a reading, a constraint may rise in any direction by so many times its slope plus that
slope's standard deviation. That covers most kinks, which no smooth fit foresees."""

KINK_MARGIN = 3.0
"""The same for a limit that is marked as kinked, where a far steeper piece may take over."""

ALLOWANCE = 0.75
"""In σ: the Lipschitz bound may be so far above 0. The confidence bound's margin covers so small
a rise, and without it no move could be certified from readings close to a limit."""

CONTEXT_RADII = 4.0
"""How far from a reading a context may be, in radii. The world sets it, in steps of its own."""

BLIND = 0.00125
"""The length of the first probes, which nothing certifies. It is that of ``PooledEvop``'s."""

# The proposal.

REFERENCE_RADIUS = 0.5
"""The reference keeps within this part of the radius of a reading. It gains little by going as
far as an experiment, and would double the risk."""

EXPERIMENT_SLACK = 0.75
"""In σ: an experiment keeps this beyond its bounds. It gains nothing by touching a limit, and the
search for the farthest safe point picks out the model's errors."""

REFERENCE_DOUBT = 0.5
"""The standard deviations added to a reference's cost, so that it doesn't follow noise."""

REACH = 0.2
"""How far from the readings the optimum is sought. Much farther, the mean says little."""

PROXIMITY = 0.2
"""That search is held back by this part of the prior's curvature, so that on a flat valley floor
the optimum doesn't wander with the noise."""

TARGET_MARGIN = 1.0
"""In σ: the optimum's slack, a little less than the bounds keep after many readings."""

ITERATIONS = 6
STEP_FACTORS = (0.45, 1.3)
"""The search's steps in one cycle; each cycle goes on from the last. A step shrinks after a turn,
and otherwise grows, as in Rprop."""

LEAST_DAMPING = 0.3
"""A step has its full length until the slope along the limits is under this part of the whole."""

CENTRING = 0.4
"""Experiments aim inside the limits by this part of the way that is left, as an interior-point
method does. Close to a limit only short moves are safe, and a campaign would jam there."""

CONTEXT_CENTRING = 3.0
"""They also keep room for so many of the contexts' usual changes."""

SIDEWAYS = 0.6
"""And they aim aside by this part, so that all slopes stay known. With ``CENTRING`` it must make
less than the whole way, or the experiments would never close in."""

MOST_LEFT = 2.0
"""In radii: more of the way doesn't count, since no more slack would allow a longer move."""

INFORMATION = 2.0
"""What a nat of information is worth, against the longest safe move toward the aim."""

BISECTIONS = 5
"""Along each ray. They find its longest safe part to within about a tenth."""

LEAST_MOVE = BLIND / 100
"""A shorter move is reported as staying."""
