"""The machine that a fit runs on: its memory, its processes and its screen."""
