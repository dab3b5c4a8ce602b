"""Arrays in NumPy and MATLAB files. Sizes are checked first, and nothing is unpickled."""
