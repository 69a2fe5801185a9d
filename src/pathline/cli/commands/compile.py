"""`pathline compile`."""

from typer import echo


def compile() -> None:
    """Compile the hot loops now, for an image or a shared installation, so that no first run has to."""
    from pathline.compiled.crew import compile_all

    echo(f"The compiled code is in {compile_all()}.", err=True)
