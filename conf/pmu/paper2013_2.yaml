# Configuration 2 of the 2013 reconstruction paper, on the 52-bus Nordic case.
buses: ["1043", "4011"]
