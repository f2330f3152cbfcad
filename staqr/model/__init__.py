"""From a formula and a table to a model: terms, designs and a response."""
