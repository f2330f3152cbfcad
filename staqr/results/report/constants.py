"""Tuned constants of the report."""

MOST_CHARTS = 6  # columns with a chart, to keep the page short
MOST_CHECKS = 3  # columns along which the fit is checked, likewise
MOST_LABELS = 30  # categories whose names fit along a chart's axis
MOST_COEFFICIENT_PANELS = 12  # beyond which only the clearest coefficients are drawn
WIDEST_ON_A_PHONE = 5.5  # inches of a figure whose labels can still be read there
MOST_LINEAR_CHARTS = 3  # columns without a curve that get a chart: a line says little
FIGURE_DPI = 110  # sharp at the width shown, in a page that is small enough to send
RANGE_STEPS = (10, 6)  # at most, down and across the table of ranges, so that it fits a page
RANGE_END = 0.02  # the share of rows beyond either end of that table, whose ranges would be guesses
