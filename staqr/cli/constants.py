"""The waiting times and the resolution that were chosen for the command line."""

SCHEDULER_SECONDS = 10  # a scheduler that runs answers sooner, and a wrong address fails soon
REPEAT_SECONDS = 0.5  # until a swallowed Ctrl-C is raised again: too short to seem ignored
CHART_DPI = 150  # sharp on a screen and in a document, in a small file
PARTITION_ROWS = 500_000  # a longer Parquet file is cut between its row groups
