"""IEEE C37.118.2 synchrophasor streams, protocol versions 1 (2005) and 2 (2011)."""
