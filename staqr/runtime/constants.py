"""The tuned numbers of workers and of progress reports. None changes a result."""

WORTH_STARTING = 3.0  # seconds of work that repay starting processes
WORTH_SENDING = 0.2  # seconds of work that repay using processes that are already there
IDLE_SECONDS = 60  # for which processes wait: the next fit often follows at once
BAR_SECONDS = 1.0  # before a bar appears, so that a quick fit shows none
FIRST_LINE_SECONDS = 15.0  # before the first line in a log, so that a short fit writes none
LONG_SECONDS = 60.0  # from which a fit says how long it will take
PACE_SECONDS = 5.0  # after which the pace of chains is known, with their workers started
