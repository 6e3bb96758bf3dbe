"""The commands that run the link."""

import typer

app = typer.Typer()
