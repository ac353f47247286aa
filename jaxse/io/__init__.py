"""Files in and out: networks, tables, scenarios and stored results."""
