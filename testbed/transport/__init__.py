"""What joins the three roles: messages, sockets, streams and the control channel."""
