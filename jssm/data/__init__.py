"""Tables in and labels out: the one place where users' data are read. NumPy and pandas."""
