"""The simulated path from the DACs to the users."""
