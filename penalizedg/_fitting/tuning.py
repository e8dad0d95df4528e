"""The constants that decide how a fit is made, each with its reason."""

WORTH_SHARPENING = 0.1  # of the residual variance; less would shorten an interval by under 5%
