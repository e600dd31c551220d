"""The figures that all tests of the data share. A test takes its bound from one of three rates.

A test that runs at every step, or that changes what is learnt, errs at `FALSE_ALARM`. One that runs
once on a whole data set errs at `RARE`. Intervals and choices between models go by `SIGNIFICANCE`.
"""

import math
from statistics import NormalDist

GATE = 4.5  # standard deviations
FALSE_ALARM = math.erfc(GATE / math.sqrt(2))  # 7e-6, if the noise is Gaussian
RARE = math.sqrt(FALSE_ALARM)
SIGNIFICANCE = 0.05

# The other two in deviations, which are 3 and 1.96.
UNUSUAL, NORMAL_95 = (NormalDist().inv_cdf(1 - rate / 2) for rate in (RARE, SIGNIFICANCE))
# In nats. By Markov's inequality, a false model gains so much at no more than that rate.
PROOF, CLEARLY = -math.log(FALSE_ALARM), -math.log(SIGNIFICANCE)
FAR_OFF = 2 * GATE  # the gate of a model that has not been trained there, and may be twice too sure
# A young model is often wrong by more than it expects, but hardly ever by this many deviations.
INCREDIBLE = 15.0

# Distances outside the region and all trusted readings, in the width that these span.
STRANGE, ABSURD = 0.5, 10.0
# Distances in half widths of the region: one that a user notices, one between two places, one at
# which a point says nothing of the region, and one at which it says nothing at all.
NOTICEABLE, APART, REMOTE, DIVERGED = 0.02, 0.1, 3.0, 1e3
# Of an output's usual change: a smaller miss is no fault, however exact the rest.
NEGLIGIBLE = 2e-3
STRAY_SHARE = 0.1  # of the readings: what happens more often than that is no accident
GAIN_MARGIN = 4.0  # the factor by which a gain may have changed unseen, under a controller

ROWS_PER_TERM = 3  # that a linear regression needs
FEWEST_ROWS = 10  # below which the data say nothing of their own structure
FEWEST_SCREENED = 12  # below which a model cannot tell a fault from its own ignorance
FEWEST_TESTABLE = 20  # below which none can be held out
FEWEST_IN_TIME = 2 * FEWEST_TESTABLE  # below which no pattern in time can be told
MOST_TESTED = 400  # rows that any test looks at, which bounds its time
