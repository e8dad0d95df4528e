"""The constants that decide how a fit is made, each with its reason."""

WORTH_SHARPENING = 0.1  # of the residual variance; less would shorten an interval by under 5%
# The errors take the correlation as given. With 12 subjects that has understated one by a fifth.
SUBJECTS_TO_SHARPEN = 25
