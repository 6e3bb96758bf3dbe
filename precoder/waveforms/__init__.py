"""How symbols are laid out in time, and the channel as an operator on a whole block."""
