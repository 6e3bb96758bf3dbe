"""The command that measures speed."""

import typer

app = typer.Typer()
