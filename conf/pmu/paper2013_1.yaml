# Configuration 1 of the 2013 reconstruction paper, on the 52-bus Nordic case.
buses: [g6, g7, g11, g14, g15, g16]
