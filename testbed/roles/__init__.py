"""The three processes of the link."""
