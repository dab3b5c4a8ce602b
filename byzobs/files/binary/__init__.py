"""Arrays in NumPy, MATLAB, Octave and Matrix Market files, and workbooks. Nothing is unpickled."""
