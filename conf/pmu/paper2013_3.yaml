# Configuration 3 of the 2013 reconstruction paper, on the 52-bus Nordic case.
# All eight currents at 4044 are read; the paper reads six, which its text does not name.
buses: ["4044", "4011"]
