# SCADA alone.
buses: []
