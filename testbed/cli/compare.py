"""The command that compares all methods."""

import typer

app = typer.Typer()
