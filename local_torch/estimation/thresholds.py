"""How far off a reading must be before it is doubted, in the loop and in learning."""

import math

GATE = 4.5  # standard deviations
FALSE_ALARM = math.erfc(GATE / math.sqrt(2))  # 7e-6 per reading, if the noise is Gaussian
# A young model is often wrong by more than it expects, but hardly ever by this many deviations.
INCREDIBLE = 15.0
# Distances outside the region and all trusted readings, in the width that these span.
STRANGE, ABSURD = 0.5, 10.0
NEGLIGIBLE = (
    2e-3  # of an output's usual change. A smaller miss is no fault, however exact the rest.
)
STRAY_SHARE = 0.1  # of the readings: what happens more often than that is no accident
GAIN_MARGIN = 4.0  # the factor by which a gain may have changed unseen, under a controller
FEWEST_SCREENED = 12  # transitions, below which a model cannot tell a fault from its own ignorance
