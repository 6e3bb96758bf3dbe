"""Dealing with the operating system: errors, folders and the terminal."""
