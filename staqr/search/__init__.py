"""The search for interactions: which pairs there are, a screen, and a trial of the likeliest."""
