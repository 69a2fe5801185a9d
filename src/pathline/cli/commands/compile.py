"""`pathline compile`."""

from typer import echo


def compile() -> None:
    """Compile the hot loops now, for an image or a shared installation, so that no first run has to."""
    from pathline.compiled import IS_PLAIN
    from pathline.compiled.crew import compile_all
    from pathline.errors import PathlineError

    if IS_PLAIN:
        raise PathlineError(
            "Nothing can be compiled ahead without Numba's shortcuts. Unset PATHLINE_PLAIN and "
            "NUMBA_DISABLE_JIT, and install a version of Numba that pathline allows."
        )
    echo(f"The compiled code is in {compile_all()}.", err=True)
