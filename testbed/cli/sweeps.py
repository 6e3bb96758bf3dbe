"""The commands that sweep and draw."""

import typer

app = typer.Typer()
