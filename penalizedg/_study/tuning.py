"""The constants that decide what kind of study the data are taken to be."""

# An event that ends follow-up.
MOST_VALUES = 4  # of an outcome that could be a status: at risk, the event, and two other endings
SOME_EVENTS = 5  # fewer could all fall in last rows by chance
EVENTS_TO_JUDGE = 20  # with fewer, one exception is over 5% of them, and need not be a slip
ROWS_CARRIED = 50  # an outcome that returned to 0 once in ten visits would show it 199 times in 200
STRAY_SHARE = 0.02  # of the events; so few cannot move a risk by as much as its standard error
MOST_STRAYS = 3  # where all rows go on, more returns are those of a state that seldom changes
MOSTLY_ENDS = 0.8  # of the events; an outcome that merely makes people leave ends fewer

HIDES_EVENTS = 0.5  # of the blank last rows expected, were events blank as often as other rows
# Of the rows with a weight of 0: if so many have a later one with weight, they mark visits at which
# treatment was unavailable, and not the end of a subject's part in the study.
RESUMES = 0.25
MOST_UNDATED = 0.02  # of the rows; leaving out fewer moves a risk by under a hundredth of itself

# The treatment.
SOME_STARTS = 5  # with fewer, that nobody stops is no pattern

# The visits.
BY_DESIGN = 0.1  # a visit at which no larger a share have an outcome was not meant to have one
USABLE = 0.25  # of the best visit's share of complete rows; a lag leaves far fewer at the first
# Of those seen at the last visit, times the usual attendance. Where entry is spread over three
# or more times, a third or fewer were there at the first.
SINCE_THE_START = 0.4
FEW_LATE = 0.1  # of the subjects: so few late starts are no wave of entries, whenever they came
BY_THE_SECOND = 1 / 3  # of the late; half or more of those who miss a visit come to the next
FIRST_YEAR = 1900  # times from here on are years or dates, and do not count from a study's start
# A blank outcome that is followed by a measured one at least this often, relative to a measured
# one, did not mean that the subject had left.
COMES_BACK = 0.5

# The schedule of visits.
RARE_VISIT = 0.25  # of the usual attendance: a time with less is an extra visit of a few, not due
NEAR_A_STEP = 1 / 3  # of a step. Two thirds of random gaps are this near a whole number of steps,
ON_SCHEDULE = 0.9  # so a schedule must account for clearly more than that
UNBROKEN = 0.25  # with fewer gaps of one step, the steps are only the clock's unit, such as days
LONG_GAP = 1.75  # times the usual gap: nearer two gaps than lateness would bring it
SOME_LONG_GAPS = 0.02  # of the gaps: fewer long ones cannot move an average
SHOWS_CLOSING = 0.05  # of the subjects: enough to show that the study closed at its latest time

# A covariate that is a copy of an earlier outcome.
COPY_LAGS = 3  # how many visits back a variable is compared with the outcome
COPY_CORRELATION = 0.999  # which only a copy reaches, rounded or rescaled
COPY_ROWS = 20_000  # of each piece, enough to hold some events of a rare outcome

# Rows that are spells, each ended by an event.
LEAST_SPELLS = 10  # rows that another follows; so many events there are no accident
NEARLY_ALL = 0.95  # of those rows have an event; not all, as rows may have been left out in between
LAST_WITH_EVENT = 0.5  # of last rows at most: the end of follow-up cuts most of them short

# Absences and gaps.
LEAST_ABSENCES = 10  # fewer can neither be modelled nor do much harm
GAPS_PVALUE = 0.01  # that gaps are unrelated to the outcome; below it, imputing is tried as well

# Times to an event.
N_PERIODS = (10, 40)  # the fewest to aim for, and the most; with more, curves look no smoother
EVENTS_PER_PERIOD = 2  # with fewer, most periods of an arm would have none
PERIODS_IN_WAIT = 5  # before the median change of treatment; rounding leaves at least half of them
MOST_PERIODS_FOR_WAITS = 200  # the risks take a time that grows with the square of this
