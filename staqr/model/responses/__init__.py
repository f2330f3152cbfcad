"""The kinds of response. Each is a class that owns its mathematics."""
