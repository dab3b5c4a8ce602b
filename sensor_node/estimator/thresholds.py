"""Every threshold of the estimator and of fusion, with its unit and its reason.

A name ends in its unit. A *deviation* is a standard deviation, and one *widening* multiplies a variance by √2.
A *share*, a *ratio* and a *factor* have no unit.
"""

from typing import NamedTuple

SHORTCUTS = True  # False makes every step take the plain path. The results are the same, and a test compares them


class Patience(NamedTuple):
    """News is late after `least_steps` without any, and after `usual_gaps` times its longest recent gap."""

    least_steps: int
    usual_gaps: int = 0


# Lateness
GAP_MEMORY_FACTOR = 8  # a long gap is forgotten after this many times its own length
MISSING_READING = Patience(3, 2)
DEAD_PROBE = Patience(20, 8)  # a sensor that reports at random times hardly ever passes eight usual gaps
DEAD_UNKNOWN_PROBE_STEPS = (64, 256)  # with no reading yet, and with only one, there is no usual gap
DOWN_NEIGHBOUR = Patience(12)  # 30% loss gives such a silence once in two million steps
STALE_INFORMATION = Patience(10, 2)
DEAD_RELAYED_SENSOR = Patience(8, 3)  # the relay's lag is added to it
LONG_GONE_STEPS = 128  # after so long a silence, a neighbour's age is kept only roughly

# The observer's covariance
WIDE_PRIOR_DEVIATIONS = 1e6  # of the noise, so that the first readings set the estimate
WIDEST_DEVIATIONS = 1e12  # where a mode that coasts for ever stops, before the gain loses its digits
STEADY_SHARE = 0.02  # a variance this close to its steady value returns to the steady gain, which is much cheaper
RESOLVING_DOUBLINGS = 6  # a wide prior is harmless if 2⁶ readings narrow it…
RESOLVED_DEVIATIONS = 10.0  # …to this many deviations of the noise
MOST_RICCATI_WORK = 3e7  # steps × states³, after which a large observer returns to its steady gain early…
LEAST_RICCATI_STEPS = 60  # …but not before this
BRISK_RADIUS = 0.6  # a slower observer fades its start-up error several steps at a time, to save work
HELD_VARIANCE_SHARE = 0.8  # a falling variance is passed on only once it is this share of the last one

# Settling
NEARLY_STEADY_FACTOR = 16.0  # on the steady variance
NEARLY_ONE_READING_FACTOR = 4.0  # on the variance of one reading, which a slow filter reaches much sooner
LEVELLING_OFF_SHARE = 0.8  # a variance that keeps this much from one reading to the next has stopped falling fast
START_STEPS = 64  # until then, differences between near and far nodes are due to the start

# Surprise: does the plant do what Q allows?
SURPRISE_DEVIATIONS = 6.0  # of one innovation
LAG_DEVIATIONS = 5.0  # of a fading sum of innovations, which chance passes once in two million steps
LAG_MEMORIES_STEPS = (2, 8, 32, 128)  # a short sum finds a jump at once, and a long one finds a small one
NOISE_MEMORY_STEPS = 32
NOISE_CLIP_DEVIATIONS = 3.0  # so that one jump is not taken for noise. Real noise is still learnt in some 20 steps
NOISIER_RATIO = 2.0  # of variances. Chance does not give this much over the noise's memory
LAGGING_SHARE = 0.75  # of the noise. Chance does not give such a covariance of one innovation with the next
WARY_HALVING_STEPS = 16  # after a surprise the bound allows for another one, and that allowance halves this often
SURPRISE_STEPS = 4  # for how long a surprise is announced
SURPRISE_MEMORY_STEPS = 32  # for how long slower sensors may lag behind it without blame

# A probe against the other sensors. These pairs are multiples of the sensor's variance and of the prediction's.
# The prediction's error lasts for many steps, so it takes more of it to make several readings in a row unlikely.
WRONG_FACTORS, SUSPECT_FACTORS = (36.0, 36.0), (9.0, 25.0)
NAMING_TOLERANCES = 3.0  # a sound probe may go past its stated accuracy, as in the sun, so naming it takes more
ROUTINE_CHECK_STEPS = 16  # where sensors have data sheets, a probe is compared this often without any doubt
SUSPECT_READINGS = 4  # in a row, which together count as wrong
REFUTING_DEVIATIONS = 8.0  # a real change of this size, over all their readings, would have surprised the others
CLEAR_DEVIATIONS, CLEAR_READINGS = 2.0, 8  # so many readings this near, and a probe is believed again
SAME_FAULT_STEPS = 32  # a fault that comes back within this time is the same one
SAMPLE_READINGS = 8  # the first and the latest of a fault, which tell its kind
SPIKE_READINGS = 2.5  # wrong readings that come in shorter runs, on average, are spikes
DRIFT_FACTOR = 1.5  # an error that has grown this much is a drift

# Whom to listen to
STEPS_PER_WIDENING = 4  # an estimate that is wider ranks as if it were this much older
WAIT_FOR_NARROW_STEPS = 8  # an estimate may be this much older than the (2f+1)-th, and still win by being narrower
LEAST_HORIZON_STEPS = 16  # also the longest detour that a node allows for while it uses only its parents
SLACK_STEPS = 2  # a difference in age that a lost message or two explain
START_WIDENINGS = 3  # a difference in widening that the start explains
RENUMBERED_WIDENINGS = 2  # a turning mode grows by up to √2 at a hop between nodes whose step counts differ
VOUCHING_DEVIATIONS = 5.0  # honest estimates are nearer to each other than this
MARGIN_EVERY_STEPS = 8  # counting the spare neighbours is costly, and nothing depends on the count
MEASURING_STEPS = 32  # a source counts toward the margin if it used its own probe this recently

# The neighbours' estimates
APART_DEVIATIONS = 4.0  # more than f neighbours this far away widen the bound…
APART_HOLD_STEPS = 8  # …for at least this long
UNEXPLAINED_WIDENINGS = 80  # a million deviations, which no wrong guess of Q or R explains
LIE_DEVIATIONS, LIE_SPREADS = 6.0, 4.0  # a lie is this far off, in deviations plus median distances
ALARM_WIDENINGS = 12  # after an alarm, a lie must be eight times as far off, since some follow better than others
LIE_STEPS = 3  # in a row or not. Fewer accuse nobody, since a spike in an honest probe looks the same
QUIET_STEPS = 24  # with no offence, after which a finding is closed

# The bound
PUSHED_DEVIATIONS = 2.4  # only an error on the far side of what a liar holds can pass the bound; this leaves 1%
EXTRAPOLATING_FACTOR = 3.0  # a line through two mistimed readings is this much further off one step later
LARGEST_START_DEVIATIONS = 1e12  # a state that is larger than this, in its noise, is lost in rounding anyway

# Fusion: the covariances of the bank
HELD_FALL_SHARE, HELD_RISE_SHARE = 0.25, 0.04  # how far a variance may move while the gains are held
HELD_STEPS = (8, 512)  # a shorter hold would save nothing
RESTING_FALL_SHARE, RESTING_RISE_SHARE = 1e-4, 1e-8  # per step. To rest a little high only widens the bound
CEILING_FACTOR = 1e4  # on the prior. The variance of an unstable mode that a filter cannot see stops here
UNRESOLVED_SHARE = 1e-7  # of the prior's variance: the start-up error has not yet shrunk well past a thousandfold
UNKNOWN_SHARE = 1e-3  # likewise: the filter knows next to nothing

# Fusion: which filters fit. A misfit is 1 at the edge of what chance gives.
AS_GOOD_FACTOR = 1.5  # where no filter fits, those within this factor of the least misfit remain candidates
CLEARLY_WORSE_FACTOR = 2.0
CONVINCING_MISFIT = 1.4  # chance never gives this
GROSS_MISFIT = 2.0  # of the squares. No small error in Q or R explains it
WILD_DEVIATIONS = 12.0  # one such residual spoils a filter
EXACT_SHARE = 1e-6  # with no noise, a filter fits within this share of the state
EXACT_GROSS_MISFIT, EXACT_WILD_MISFIT = 1e3, 1e4
SCORE_MEMORY_STEPS = 256
GATE_DEVIATIONS = 5.0  # a reading that is further from the best filter is a surprise
SCREEN_DEVIATIONS = 8.0  # a surprising reading that is this far from LFRE's estimate counts as missing
MUCH_BETTER_FACTOR = 4.0  # in variance, by which LFRE must beat the bank to supply a mode
CANDIDATE_DEVIATIONS = 2.6  # only an error on the far side of a candidate can pass its bound; this leaves 0.5%
BLIND_FACTOR = 2.0  # on a state's deviation, by which most candidates must beat the best one to supply that state
CANDIDATES_APART_DEVIATIONS = 8.0

# Fusion: naming a sensor, and starting again
DECISIVE_LOG_ODDS = 10.0  # for a real change against a bad probe, or the other way round
LEAP_DEVIATIONS = 8.0  # in one step. The life in a real house stayed below this
FURTHER_LEAP_SHARE = 1 / 3  # of the leap. The sun on a real probe moved it by half as much again in the next step
UNDONE_LEAP_SHARE = 1 / 3  # that may be left after a leap back. Of the smallest leap, this is nearly 3 deviations
RETURN_DEVIATIONS = 3.0  # a leap from this far off to where the other sensors expect a probe is no fault
PLAIN_LEAP_DEVIATIONS = 16.0  # the other sensors see a larger error by themselves, and keep that probe out
LONE_FACTOR = 1.5  # on the deviation of a channel's residual, in the filter that leaves it out
LEFT_OUT_READINGS = 8  # in a row, before a sensor is named
UNDECIDED_READINGS = 48  # likewise, where the others cannot tell it from a real change. The bound covers both
FUSED_CLEAR_READINGS = 32  # the bank finds smaller errors than a single node does, so it needs more readings
UNUSUAL_WANDER_FACTOR = 8.0  # real sensors all wander. An error counts only if it is this much above the median's
WANDER_MEMORY_STEPS = 512
CONFIRMING_READINGS = 2  # after a mode is resolved, so that the tests of fit have seen it
RESTART_STEPS = (
    16,
    256,
)  # of trouble, at first and at most. The wait doubles with each restart that does not help
LONGEST_COAST_STEPS = 64  # after a longer sleep, the bank starts again
HANDOVER_STEPS = 4  # an estimate that only coasts is taken to lose one more bound in this time
