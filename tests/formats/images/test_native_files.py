"""ND2, LIF and Norpix files, which no library writes: each is made here, with the least that it needs."""

import struct

import numpy as np
import pytest

from pathline import PathlineError
from pathline.formats.images import open_movie

PIXELS = np.random.default_rng(0).integers(1, 4096, (5, 2, 3, 2, 6, 8)).astype(np.uint16)  # TPZCYX


def nd2_value(name, value):
    """A tagged value of Nikon's metadata."""
    kind = {bool: 1, int: 3, float: 6, dict: 11}[type(value)]
    head = bytes([kind, len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if kind != 11:
        return head + struct.pack({1: "<?", 3: "<I", 6: "<d"}[kind], value)
    body = b"".join(nd2_value(*item) for item in value.items())
    return head + struct.pack("<IQ", len(value), len(head) + 12 + len(body)) + body + bytes(8 * len(value))


def nd2_chunk(name, data, room=4072):
    return struct.pack("<IIQ", 0x0ABECEDA, room, len(data)) + name.encode().ljust(room, b"\0") + data


def nd2_file(recorded):
    """Of 30 planes planned, each with both channels: every 2 s, though 1 s was asked for."""
    planes = PIXELS.reshape(-1, 2, 6, 8).transpose(0, 2, 3, 1)[:recorded]
    sizes = {"uiWidth": 8, "uiWidthBytes": 32, "uiHeight": 6, "uiComp": 2, "uiSequenceCount": recorded}
    depths = {"eType": 4, "uLoopPars": {"uiCount": 3, "dZStep": 0.5}}
    places = {"eType": 2, "uLoopPars": {"Points": {"a": {"dPosX": 0.0}, "b": {"dPosX": 90.0}}}}
    times = {"eType": 1, "uLoopPars": {"uiCount": 5, "dStart": 0.0, "dPeriod": 1e3, "dDuration": 0.0}}
    spectra = {"pFluorescentProbe": {"m_ExcitationSpectrum": {}, "m_EmissionSpectrum": {}}}
    channels = {"uiCount": 2, "sPlaneNew": {"a0": spectra, "a1": spectra}}
    chunks = {
        "ImageAttributesLV!": nd2_value(
            "SLxImageAttributes", sizes | {"uiBpcInMemory": 16, "uiBpcSignificant": 12}
        ),
        "ImageMetadataLV!": nd2_value(
            "SLxExperiment", times | {"ppNextLevelEx": {"a": places | {"ppNextLevelEx": {"a": depths}}}}
        ),
        "ImageMetadataSeqLV|0!": nd2_value(
            "SLxPictureMetadata", {"bCalibrated": True, "dCalibration": 0.25, "sPicturePlanes": channels}
        ),
        "CustomData|AcqTimesCache!": np.array([k // 6 * 2e3 + k % 6 * 50 for k in range(recorded)]).tobytes(),
        **{f"ImageDataSeq|{k}!": bytes(8) + plane.tobytes() for k, plane in enumerate(planes)},
    }
    file, index = nd2_chunk("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32), b""
    for name, data in chunks.items():
        index += name.encode() + struct.pack("<QQ", len(file), len(data))
        file += nd2_chunk(name, data)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(file))
    return file + nd2_chunk("ND2 FILEMAP SIGNATURE NAME 0001!", index)


@pytest.mark.parametrize(("recorded", "position", "count"), [(30, 0, 5), (30, 1, 5), (22, 0, 4), (22, 1, 3)])
def test_nd2_positions_and_an_experiment_stopped_early(tmp_path, caplog, recorded, position, count):
    pytest.importorskip("nd2")
    (path := tmp_path / "m.nd2").write_bytes(nd2_file(recorded))
    with pytest.raises(PathlineError, match="holds 2 positions"):
        open_movie(path, channel=1)
    movie = open_movie(path, channel=1, series=position)
    assert np.array_equal(list(movie), PIXELS[:count, position, :, 1])
    assert (movie.pixel_size, movie.fps) == ((0.25, 0.25, 0.5), 0.5)
    assert (f"stopped after {count} of the 5 frames" in caplog.text) == (count < 5)


def test_an_nd2_position_that_was_never_reached_is_refused(tmp_path):
    pytest.importorskip("nd2")
    (tmp_path / "m.nd2").write_bytes(nd2_file(4))
    with pytest.raises(PathlineError, match="before this series had a whole frame"):
        open_movie(tmp_path / "m.nd2", channel=0, series=1)


def lif_file(images):
    """Each image is TZCYX. Leica states an axis' length from its first sample to its last."""
    elements, blocks = "", b""
    for name, pixels in images.items():
        t, z, c, y, x = zip(pixels.shape, pixels.strides, strict=True)
        axes = [(1, *x, 0.25e-6, "m"), (2, *y, 0.25e-6, "m"), (3, *z, -0.5e-6, "m"), (4, *t, 2, "s")]
        dimensions = "".join(
            f'<DimensionDescription DimID="{axis}" NumberOfElements="{size}" BytesInc="{stride}" Origin="0" '
            f'Length="{step * (size - 1)}" Unit="{unit}" BitInc="0"/>'
            for axis, size, stride, step, unit in axes
        )
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="12" BytesInc="{k * c[1]}" '
            'BitInc="0" Min="0" Max="4095" LUTName="" IsLUTInverted="0" Unit="" NameOfMeasuredQuantity=""/>'
            for k in range(c[0])
        )
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels>'
            f"<Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{pixels.nbytes}" MemoryBlockID="{name}"/></Element>'
        )
        head = struct.pack("<IIBQBI", 0x70, 14 + 2 * len(name), 0x2A, pixels.nbytes, 0x2A, len(name))
        blocks += head + name.encode("utf-16-le") + pixels.tobytes()
    xml = (
        f'<LMSDataContainerHeader Version="2"><Element Name="project"><Children>{elements}</Children>'
        "</Element></LMSDataContainerHeader>"
    )
    return struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 0x2A, len(xml)) + xml.encode("utf-16-le") + blocks


def test_lif_series(tmp_path):
    pytest.importorskip("liffile")
    images = {"control": PIXELS[:, 0].copy(), "treated": PIXELS[:4, 1].copy()}
    (tmp_path / "m.lif").write_bytes(lif_file(images))
    with pytest.raises(PathlineError, match="0: control; 1: treated"):
        open_movie(tmp_path / "m.lif", channel=1)
    movie = open_movie(tmp_path / "m.lif", channel=1, series="treated")
    assert np.array_equal(list(movie), PIXELS[:4, 1, :, 1])
    assert (movie.pixel_size, movie.fps) == ((0.25, 0.25, 0.5), 0.5)


def test_norpix_stamps_show_a_dropped_frame(tmp_path):
    pytest.importorskip("pims")
    head, frames, numbers = bytearray(8192), PIXELS[:, :, 0, 0].reshape(10, 6, 8), [0, 1, 2, *range(4, 11)]
    struct.pack_into("<I24xi", head, 0, 0xFEED, 5)
    struct.pack_into("<9I", head, 548, 8, 6, 16, 12, 96, 100, len(frames), 0, 104)
    stamps = [struct.pack("<IHH", 10**9, 20 * number, 0) for number in numbers]
    data = head + b"".join(frame.tobytes() + stamp for frame, stamp in zip(frames, stamps, strict=True))
    (tmp_path / "m.seq").write_bytes(data)
    movie = open_movie(tmp_path / "m.seq")
    assert np.array_equal(list(movie), frames) and movie.frame_numbers.tolist() == numbers
    assert movie.fps == pytest.approx(50, rel=1e-5)
    (tmp_path / "m.seq").write_bytes(data[:-50])
    with pytest.raises(PathlineError, match="cut short"):
        open_movie(tmp_path / "m.seq")
