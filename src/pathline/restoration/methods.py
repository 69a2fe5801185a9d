"""The three methods' settings, as a user gives them to `denoise`."""

from dataclasses import dataclass, field
from numbers import Integral, Real

import numpy as np

from pathline.errors import PathlineError
from pathline.restoration.reduced_update.adaptive import ReducedUpdate

# A point-spread function loses outer rows and columns while they hold less than this share of it, and may
# then have sides of this many pixels: the filter's state grows with their square.
PSF_TAILS = 0.002
LONGEST_PSF = 21


@dataclass(frozen=True, eq=False)
class Block:
    """The block Kalman filter's settings, to be given to `denoise` as its method.

    Parameters
    ----------
    form : {"guided", "published"}, optional
        "published" is Katayama and Sekine's filter, which bounds the innovation. "guided" weights the
        measurements by a first estimate, and is the more accurate. It is the default unless `psf` or
        `bound` is given.
    psf : array, optional
        The point-spread function whose blur is to be undone, in any units, with its centre at
        (rows // 2, columns // 2).
    bound : float, optional
        The bound on the innovation, in standard deviations of the noise; infinity gives the linear filter.
        The default is 4.5, or infinity with a `psf`, as a blurred edge is no step.

    Examples
    --------
    >>> from pathline import denoise
    >>> bars = np.tile(np.repeat([0.0, 100.0], 8), (48, 3))
    >>> blurred = (np.roll(bars, 1, 1) + 3 * bars + np.roll(bars, -1, 1)) / 5
    >>> sharp = denoise(blurred, method=Block(psf=[[1, 3, 1]]), noise=0.1)
    >>> bool(np.std((sharp - bars)[:, 4:-4]) < np.std((blurred - bars)[:, 4:-4]) / 2)
    True
    """

    form: str | None = None
    psf: np.ndarray | None = field(default=None, repr=False)
    bound: float | None = None

    def __post_init__(self) -> None:
        implied = "guided" if self.psf is None and self.bound is None else "published"
        object.__setattr__(self, "form", self.form or implied)
        _check_form(self.form, ("guided", "published"))
        if self.form == "guided" != implied:
            raise PathlineError(
                "A point-spread function or a bound needs the published form; leave out --form."
            )
        if self.bound is not None and not (isinstance(self.bound, Real) and self.bound > 0):
            raise PathlineError(f"The bound cannot be {self.bound!r}; give a number of deviations above 0.")
        if self.psf is not None:
            object.__setattr__(self, "psf", _normalised(self.psf))


@dataclass(frozen=True)
class Switching:
    """The switching filter's settings, to be given to `denoise` as its method.

    Parameters
    ----------
    form : {"patches", "windowed", "sliding"}
        "windowed" and "sliding" are Karimi's filters, `SwitchingFilter`, with their modes learned from the
        sequence. "patches" follows motion and uses what pictures look like; it is quicker, more accurate,
        and the only form for a single picture.
    window : int, optional
        For Karimi's filters, the side of a window in pixels. The default is 8, or less on large frames.

    Examples
    --------
    >>> from pathline import denoise
    >>> frames = np.random.default_rng(0).normal(100, 5, (6, 24, 24))
    >>> bool(denoise(frames, method=Switching("sliding"))[-1].std() < 2)
    True
    """

    form: str = "patches"
    window: int | None = None

    def __post_init__(self) -> None:
        _check_form(self.form, ("patches", "windowed", "sliding"))
        if self.window is not None and self.form == "patches":
            raise PathlineError(
                "The window belongs to Karimi's filters; add --form windowed or --form sliding."
            )
        if self.window is not None and not (isinstance(self.window, Integral) and self.window > 0):
            raise PathlineError(
                f"The window cannot be {self.window!r}; give a whole number of pixels, from 1 up."
            )


Method = ReducedUpdate | Block | Switching
METHODS: dict[str, type[Method]] = {"reduced-update": ReducedUpdate, "block": Block, "switching": Switching}


def _check_form(form: str | None, forms: tuple[str, ...]) -> None:
    if form not in forms:
        raise PathlineError(f"The form cannot be {form!r}; choose from {', '.join(forms)}.")


def _normalised(given: np.ndarray) -> np.ndarray:
    """Return a point-spread function that sums to 1, with odd sides and without empty margins."""
    try:
        psf = np.array(given, float)
    except (TypeError, ValueError):
        psf = np.zeros(0)
    if psf.ndim != 2 or not (np.isfinite(psf).all() and psf.sum() > 0):
        raise PathlineError(
            "The point-spread function is no 2-D array of finite numbers with a sum above 0; give one."
        )
    psf = np.pad(psf, [(0, 1 - length % 2) for length in psf.shape])
    for _ in range(2):
        while len(psf) > 1 and abs(psf[[0, -1]]).sum() < PSF_TAILS * abs(psf).sum():
            psf = psf[1:-1]
        psf = psf.T
    if max(psf.shape) > LONGEST_PSF:
        raise PathlineError(
            f"The point-spread function spans {psf.shape[0]} x {psf.shape[1]} pixels, and the limit is "
            f"{LONGEST_PSF} a side; subtract its background and crop it, or bin it and the picture."
        )
    return psf / psf.sum()
