"""`pathline correlate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def correlate(
    recordings: Annotated[
        list[Path], Argument(help="WAV, SigMF or .npy files: two channels or more in all.")
    ],
    output: Annotated[
        Path, Option("--output", "-o", help="The detections or, with --receivers, the located sources.")
    ],
    receivers: Annotated[Path | None, Option(help="A table of the receivers' positions.")] = None,
    speed: Annotated[float | None, Option(help="The wave's speed, in the receivers' unit a second.")] = None,
    speed_error: Annotated[float, Option(help="The speed's standard error, in its unit.")] = 0.0,
    locate: Annotated[str, Option(help="auto, direction or position.")] = "auto",
    detections: Annotated[
        Path | None, Option(help="With --receivers, also write the detections here.")
    ] = None,
    picture: Annotated[Path | None, Option(help="Draw the surface with the clearest peak here.")] = None,
    window: Annotated[float | None, Option(help="Seconds in a frame.  [default: all]")] = None,
    band: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="Use only these frequencies, in hertz.")
    ] = None,
    max_delay: Annotated[
        float | None, Option(help="Seconds.  [default: by the receivers, or a quarter of the window]")
    ] = None,
    max_doppler: Annotated[float, Option(help="Hertz.")] = 0.0,
    weighting: Annotated[str, Option(help="ml, scot, phat or plain.")] = "ml",
    false_alarm: Annotated[float, Option(help="The chance of a false detection, a pair and window.")] = 1e-4,
    max_sources: Annotated[int, Option(help="The most detections at a pair in a window.")] = 8,
    rate: Annotated[list[float] | None, Option(help="Samples a second; once, or once a recording.")] = None,
    start: Annotated[list[str] | None, Option(help="Seconds or an ISO time; once a recording.")] = None,
    iq: Annotated[bool, Option("--iq", help="Take real channels in pairs, as I and Q.")] = False,
    carrier: Annotated[float | None, Option(help="The centre frequency of I/Q, in hertz.")] = None,
) -> None:
    """Find delays and Doppler shifts in waveforms, and from them directions or positions."""
    from pathline.formats.output import check_distinct
    from pathline.formats.recordings.opening import files_of
    from pathline.formats.tables import check_table_output, write_table
    from pathline.pipeline.waveforms.channels import open_channels
    from pathline.pipeline.waveforms.correlate import correlate_channels
    from pathline.pipeline.waveforms.locating import open_site

    inputs = [receivers, *(file for recording in recordings for file in files_of(recording))]
    check_distinct(output, detections)
    for table in filter(None, (output, detections)):
        check_table_output(table, inputs)
    if picture:
        from pathline.formats.figures import check_figure_output
        from pathline.pages.surface import draw_surface

        check_figure_output(picture, inputs)
    channels = open_channels(recordings, rate or None, start or None, iq)
    site = open_site(receivers, speed, locate, channels.names, speed_error)
    found = correlate_channels(
        channels, site, window=window, max_delay=max_delay, max_doppler=max_doppler, weighting=weighting,
        false_alarm=false_alarm, max_sources=max_sources, carrier=carrier, band=band,
    )  # fmt: skip
    write_table(found.detections if found.located is None else found.located, output)
    if detections:
        write_table(found.detections, detections)
    if picture:
        draw_surface(found.view, picture)
