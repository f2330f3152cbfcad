"""The draws as labelled arrays, tables and text."""
