"""The fitted quantiles at any rows."""
