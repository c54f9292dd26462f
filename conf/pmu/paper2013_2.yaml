# Configuration 2 of the 2013 reconstruction paper, on the 52-bus Nordic case.
# All five currents at 1043 are read; the paper reads four, which its text does not name.
buses: ["1043", "4011"]
