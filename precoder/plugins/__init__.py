"""Users' own precoders: a function in a file, in an installed package, or given from Python."""

from precoder.plugins.files import split as split
