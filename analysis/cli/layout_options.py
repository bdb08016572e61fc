"""The options for what a raw file does not say of itself."""

from typing import Annotated, Any

from typer import Option


def _option(flag: str, metavar: str | None, about: str) -> Any:
    return Option(flag, metavar=metavar, help=about, rich_help_panel="What the file does not say")


class LayoutOptions:
    multiband: Annotated[int | None, _option("--multiband", "N", "Slices excited together.")] = None
    caipi_shift: Annotated[
        str | None,
        _option(
            "--caipi-shift", "1/3", "Shift from band to band, as a share of the field of view."
        ),
    ] = None
    echo: Annotated[int | None, _option("--echo", "N", "Only this echo, from 1.")] = None
    measurement: Annotated[
        int | None,
        _option("--measurement", "N", "Which measurement of a twix file; the last by default."),
    ] = None
    as_frames: Annotated[
        str | None, _option("--as-frames", "average|phase|set", "Make frames of this counter.")
    ] = None
    line_order: Annotated[
        str | None,
        _option(
            "--line-order",
            "time,slice=3,y=64",
            "Loops of a file without counters, outermost first.",
        ),
    ] = None
    reversed_lines: Annotated[
        str | None,
        _option(
            "--reversed-lines",
            "odd|even|none|NAME",
            "EPI: the echoes read backwards, counted from 0, or a variable with a flag per line.",
        ),
    ] = None
    flipped: Annotated[
        bool | None,
        _option(
            "--flipped/--not-flipped",
            None,
            "EPI: whether the reversed lines are turned round already; by default the data decide.",
        ),
    ] = None
    shots: Annotated[
        str | None,
        _option(
            "--shots", "N|NAME", "EPI: interleaved shots, or a variable with each line's shot."
        ),
    ] = None
    navigators: Annotated[
        str | None, _option("--navigators", "NAME", "EPI: the variable that holds the navigators.")
    ] = None
    ramp: Annotated[
        str | None,
        _option(
            "--ramp",
            "RISE,FLAT,DELAY,DURATION",
            "EPI: the readout gradient and its sampling in µs, as numbers or variables.",
        ),
    ] = None
    echo_spacing: Annotated[
        float | None, _option("--echo-spacing", "SECONDS", "EPI: time from line to line.")
    ] = None
    echo_time: Annotated[float | None, _option("--echo-time", "SECONDS", "Echo time.")] = None
