"""Reads instruments' own formats and scientific containers.

Each one's library is imported only when it is needed.

microscopes.py  Nikon ND2, Zeiss CZI, Leica LIF
cameras.py      Photron MRAW, Norpix, Princeton SPE
phantom.py      Phantom cine
containers.py   HDF5, Zarr and OME-Zarr, as files or as open objects
standards.py    FITS and DICOM
"""

from pathlib import Path

from pathline.formats.images.instruments import cameras, containers, microscopes, phantom, standards
from pathline.formats.images.source import ArrayFile

# A folder of these is a sequence of frames.
STILL_SUFFIXES = (".fit", ".fits", ".fts")
# A pattern may string these together.
SUFFIXES = (".czi", ".h5", ".hdf5", ".lif", ".mraw", ".nd2", ".seq", ".spe")
_BY_SIGNATURE: dict[bytes, type[ArrayFile]] = {
    b"\xda\xce\xbe\x0a": microscopes.Nd2File,
    phantom.SIGNATURE: phantom.CineFile,
    b"ZISRAWFILE": microscopes.CziFile,
    b"\xed\xfe\0\0": cameras.NorpixFile,
    b"\x89HDF": containers.Hdf5Container,
    b"MATLAB 7.3": containers.Hdf5Container,
    b"SIMPLE  =": standards.FitsFile,
}
_BY_SUFFIX: dict[str, type[ArrayFile]] = {
    **dict.fromkeys([".mraw", ".cih", ".cihx"], cameras.MrawFile),
    **dict.fromkeys([".lif", ".lof", ".xlif"], microscopes.LifFile),
    **dict.fromkeys([".h5", ".hdf5"], containers.Hdf5Container),
    ".nd2": microscopes.Nd2File,
    ".czi": microscopes.CziFile,
    ".spe": cameras.SpeFile,
}


def is_dicom(head: bytes) -> bool:
    """Tell DICOM by its mark, which follows a preamble that may look like another format."""
    return head[128:132] == b"DICM"


def reader_for(path: Path, head: bytes) -> type[ArrayFile] | None:
    """Return the reader for a file that begins with `head`, if it is one of these formats."""
    if is_dicom(head):
        return standards.DicomFile
    signed = (reader for signature, reader in _BY_SIGNATURE.items() if head.startswith(signature))
    return next(signed, _BY_SUFFIX.get(path.suffix.lower()))
