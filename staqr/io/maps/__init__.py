"""Reading maps and their neighbours."""
