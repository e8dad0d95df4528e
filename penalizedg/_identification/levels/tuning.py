"""The constants that decide when subjects get levels of their own, each with its reason."""

ENOUGH_VISITS = 8  # with fewer, a treatment that persists leaves a bias of half a standard error
LONG_SHARE = 0.2  # of the rows, in subjects followed so long; the others may have left early
# In standard errors of the shift that older history makes. Levels that are not needed cost some
# precision and some questions, so chance should bring them in about once in a hundred studies.
OLDER_HISTORY_Z = 2.5
# Changes of treatment for each subject who has any. Starting and never stopping gives 1, and the
# two halves of such a subject's visits are not alike, as the jackknife needs them to be.
FEWEST_CHANGES = 1.2
# Visits back from which the outcome and the treatment are adjusted for. A second lag removes a bias
# of 0.13 where it confounds, and adds 1% to an error where it does not. A third gained nothing.
DEPTH = 2
