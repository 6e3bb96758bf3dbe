"""The commands for the Pluto and the set-up."""

import typer

app = typer.Typer()
