"""The commands about channels."""

import typer

app = typer.Typer()
