"""One picture's pixels, at the depth that its file has."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from activejax.storage.files import PathLike, existing_file

MOST_PIXELS = 64_000_000  # a small file can unpack into more than the memory holds
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def too_large(what: object) -> ValueError:
    return ValueError(f"{what} is too large, over {MOST_PIXELS:,} pixels. Scale it down to 1024 a side.")


class _Refusal(Exception):
    pass


def read_pixels(path: PathLike, keep_colour: bool = False) -> np.ndarray:
    """Shape (rows, columns[, channels]). A second or fourth channel is the opacity."""
    path = existing_file(path)
    with open(path, "rb") as file:
        start = file.read(26)
    try:
        pixels = _deep_tiff(path) if start[:4] in _TIFF_STARTS else _deep_png(path, start)
        if pixels is not None:
            return pixels
        quiet = warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning)
        with quiet, Image.open(path) as image:
            if image.width * image.height > MOST_PIXELS:
                raise Image.DecompressionBombError
            if getattr(image, "n_frames", 1) > 1 and image.format != "MPO":  # a phone's JPEG carries previews
                raise _Refusal(image.n_frames)  # type: ignore[attr-defined]
            return pixels_of(image, keep_colour)
    except _Refusal as pages:
        raise ValueError(f"{path} is a stack of {pages} pictures. Save one alone, or pass it as an array.") from None
    except Image.DecompressionBombError:
        raise too_large(path) from None
    except (OSError, SyntaxError, ValueError, LookupError, EOFError) as error:
        raise ValueError(f"{path} is corrupt, or no picture ({error}). Save it again as PNG, or remove it.") from None


def _deep_tiff(path: Path) -> np.ndarray | None:
    """Pillow reads colour at 8 bits only, and knows few types of number. None where it does well enough."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        if page.imagewidth * page.imagelength > MOST_PIXELS:
            raise Image.DecompressionBombError
        pages = sum(one.size for one in file.series if one.shape[-2:] == series.shape[-2:]) // page.size
        if pages > 1:
            raise _Refusal(pages)
        if page.bitspersample <= 8 or (page.samplesperpixel == 1 and page.dtype in (np.uint16, np.int32, np.float32)):
            return None
        try:
            pixels = page.asarray()
        except ValueError as error:
            if "imagecodecs" not in str(error):
                raise
            raise OSError(f"its compression needs the imagecodecs package: {error}") from None
        pixels = np.moveaxis(pixels, 0, -1) if page.axes.startswith("S") else pixels
        return pixels.max() - pixels if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE else pixels


def _deep_png(path: Path, start: bytes) -> np.ndarray | None:
    if not start.startswith(b"\x89PNG") or start[24:25] != b"\x10" or start[25:26] == b"\0":
        return None
    import png

    try:
        width, height, rows, _ = png.Reader(bytes=path.read_bytes()).read()
        if width * height > MOST_PIXELS:
            raise Image.DecompressionBombError
        return np.array(list(rows), np.uint16).reshape(height, width, -1)
    except png.Error as error:
        raise ValueError(error) from None


def pixels_of(picture: object, keep_colour: bool = False) -> np.ndarray:
    if not isinstance(picture, Image.Image):
        return np.asarray(picture)
    image = ImageOps.exif_transpose(picture)
    if image.mode.startswith(("I", "F")):
        return np.asarray(image)
    # What is left are palettes and colour spaces, at 8 bits.
    mode = "RGB" if keep_colour and image.mode not in ("1", "L", "LA") else "L"
    return np.asarray(image.convert("RGBA").convert(mode + "A") if image.has_transparency_data else image.convert(mode))
