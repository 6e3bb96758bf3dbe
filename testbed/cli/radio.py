"""The commands that check a radio and emulate one."""

from typing import Annotated

import typer

from testbed.cli.options import ConfigArgument, SetOption

app = typer.Typer()


@app.command()
def doctor(
    config: ConfigArgument = None,
    overrides: SetOption = None,
    cable: Annotated[
        bool, typer.Option("--cable", help="Also send test bursts. Fit the attenuator first.")
    ] = False,
) -> None:
    """Check the installation, and the radio of CONFIG (by default, the preset pluto)."""
    from testbed.cli.doctor import examine

    raise typer.Exit(0 if examine(config or "pluto", overrides or [], cable) else 1)


@app.command("emulate-pluto")
def emulate_pluto(
    context: typer.Context,
    command: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[-- COMMAND...]",
            help="Serve only while this runs, with {uri} and {rx_uri} filled in.",
            show_default=False,
        ),
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65534, help="On 127.0.0.1; 0 takes a free one.")
    ] = 0,
    radios: Annotated[int, typer.Option(help="2: one sends, and another receives.")] = 1,
    channels: Annotated[int, typer.Option(help="Of each radio: 1 or 2.")] = 1,
    loss_db: Annotated[float, typer.Option(help="Loss of the cable and attenuator.")] = 30.0,
    noise_figure_db: Annotated[float, typer.Option(help="The receiver's noise figure.")] = 8.0,
    ppm: Annotated[float, typer.Option(help="Offset of two radios' carriers and clocks.")] = 0.0,
    phase_deg: Annotated[
        float | None, typer.Option(help="Fix the carrier phase; it is random otherwise.")
    ] = None,
    echo: Annotated[
        list[str] | None,
        typer.Option(metavar="NS:DB[:DEG]", help="Add a path: delay, gain, phase. Repeatable."),
    ] = None,
    glitch_rate: Annotated[
        float, typer.Option(help="Chance that a capture is stale, and that it has a gap.")
    ] = 0.02,
    unplug_after: Annotated[
        int | None, typer.Option(metavar="BURSTS", help="Vanish after this many bursts.")
    ] = None,
    freeze_after: Annotated[
        int | None, typer.Option(metavar="BURSTS", help="Stop answering after this many.")
    ] = None,
    timeout_after: Annotated[
        int | None, typer.Option(metavar="BURSTS", help="Time one read out after this many.")
    ] = None,
    eio_after: Annotated[
        int | None, typer.Option(metavar="BURSTS", help="Refuse one TX buffer after this many.")
    ] = None,
    stall_after: Annotated[
        int | None, typer.Option(metavar="BURSTS", help="Stall once, for 2.5 s, after this many.")
    ] = None,
    calibration_s: Annotated[
        float, typer.Option(help="Seconds that each change of frequency, rate or bandwidth takes.")
    ] = 0.0,
    asleep: Annotated[bool, typer.Option("--asleep", help="Start in the sleep state.")] = False,
    tdd: Annotated[bool, typer.Option("--tdd", help="Be set up for TDD, not FDD.")] = False,
    lvds: Annotated[
        bool, typer.Option("--lvds", help="Allow 61.44 MS/s on two channels, as LVDS boards do.")
    ] = False,
    seed: Annotated[int, typer.Option(help="Of the delays, phases, noise and glitches.")] = 1,
) -> None:
    """Serve an emulated ADALM-Pluto on loopback, for the real libiio to talk to."""
    from sdr.radios.pluto.emulator.scene import Scene
    from testbed.cli.emulator import emulate, read_scene

    options = {key: value for key, value in context.params.items() if key in Scene.model_fields}
    scene = read_scene(echo or [], **options)
    raise typer.Exit(emulate(scene, port, command or []))
