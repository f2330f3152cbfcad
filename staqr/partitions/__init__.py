"""Rows that may lie in many partitions, and the summaries that add up over them."""
