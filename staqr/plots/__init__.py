"""Drawing tables and arrays with matplotlib. Imported only when a plot is asked for."""
