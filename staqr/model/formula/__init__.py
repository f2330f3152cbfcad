"""From the text of a formula to the columns that its terms read."""
