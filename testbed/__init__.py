"""Running the testbed: config, wire, the three roles, supervisor, reports, command line."""
