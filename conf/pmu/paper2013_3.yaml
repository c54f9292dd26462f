# Configuration 3 of the 2013 reconstruction paper, on the 52-bus Nordic case.
buses: ["4044", "4011"]
