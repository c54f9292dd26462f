"""One instant: static estimate, uncertainty, bad data, observability, fusion."""
