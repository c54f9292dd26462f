"""The network: labels, admittances, islands, power flow."""
