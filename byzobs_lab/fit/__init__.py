"""`byzobs fit`: the process noise, and the noise and offset of each sensor, from a recording."""
