"""The constants of the fit under parallel trends that change answers, each with its reason."""

# The treatment's lags, which must outlast its effect by one visit.
KNOWN_LAGS = 2  # these must be known, and come with their modifiers; more would cost rows
MOST_LAGS = 5  # so further ones, up to this, enter alone, and as 0 where they are not known
REQUIRED_SHARE = 1 / 3  # of the changes must have a lag to require it, as half do in three visits
OFFERED_SHARE = 0.05  # of the changes must have a lag for it to be offered

# The periods.
MOST_INDICATORS = 40  # each is a column; more would outweigh the data, and their means serve
MANY_DATES = 200  # beyond this, and twice the visits, the times are dates of entry
ROWS_PER_TIME = 20  # with fewer, and under half of the subjects, times are each subject's dates
LONG_GAP = 1.75  # times the usual gap: nearer two steps than lateness would bring it

# Starts and stops.
# Of the changes, and of the treated visits: with fewer stops, starts are the subject.
FEW_STOPS = 0.1
