"""Users' own precoders: a function in a file, in an installed package, or given from Python."""
