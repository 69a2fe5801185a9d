"""`pathline demo`."""

from pathlib import Path
from typing import Annotated

from typer import Option, echo


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The folder to write into.")] = Path("demo"),
) -> None:
    """Simulate a noisy flow, track it, and score the tracks against the truth."""
    from pathline.pages.picture import draw_tracks
    from pathline.pages.report import report
    from pathline.pages.review import review
    from pathline.pipeline.demo import run_demo

    movie, tracks, scores = run_demo(output)
    draw_tracks(movie[-1], len(movie) - 1, tracks, output / "tracks.png")
    report(tracks, output / "report.html", movie=movie, title="Demo")
    review(tracks, output / "review.html", movie=movie, title="Demo")
    echo(
        f"Against the truth: {scores['link_precision']:.1%} of the links found are right, and "
        f"{scores['link_recall']:.1%} of the true links were found (F1 {scores['link_f1']:.3f}); "
        f"positions are off by {scores['rmse']:.2f} px r.m.s."
    )
    echo(f"Look at {output / 'tracks.png'}, {output / 'report.html'} and {output / 'review.html'}.")
