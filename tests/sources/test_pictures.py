import numpy as np
import pytest
from PIL import Image

import activejax as aj
from activejax.readers.pictures import pixels_of, read_pixels
from activejax.sources.ink import ink_in
from tests import oracles
from tests.conftest import KEY

INK = np.zeros((12, 16))
INK[2:4, 2:14], INK[4:10, 2:4] = 1, 0.4  # a Γ with a paler stem
DARK = np.uint8(255 - 255 * INK)


def turned_with_exif(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(DARK)).save(path, exif=exif)


SAVERS = {
    "dark on light": Image.fromarray(DARK).save,
    "light on dark": Image.fromarray(255 - DARK).convert("RGB").save,
    "off-white paper": Image.fromarray(np.uint8(230 - 200 * INK)).save,
    "palette": Image.fromarray(DARK).quantize(4).save,
    "16 bits": Image.fromarray(np.uint16(60_000 * INK)).save,
    "black on nothing": Image.fromarray(np.uint8(np.stack([0 * INK] * 3 + [255 * INK], -1))).save,
    "white on nothing": Image.fromarray(np.uint8(np.stack([0 * INK + 255, 255 * INK], -1))).save,
    "turned": turned_with_exif,
}


@pytest.mark.parametrize("kind", SAVERS)
def test_every_kind_gives_the_same_ink(kind, tmp_path):
    SAVERS[kind](tmp_path / "picture.png")
    ink = ink_in(read_pixels(tmp_path / "picture.png"), "auto")
    np.testing.assert_allclose(ink / ink.max(), INK, atol=0.01)
    with Image.open(tmp_path / "picture.png") as opened:
        np.testing.assert_array_equal(pixels_of(opened), read_pixels(tmp_path / "picture.png"))


def test_samples_are_upright_and_in_proportion():
    result = aj.sample(KEY, aj.from_image(DARK, width=8), aj.AOUP(0.002), 8192, method="driven")
    edges = [np.linspace(-4, 4, 17), np.linspace(-3, 3, 13)]
    assert oracles.Cells(edges, INK[::-1].T).ratio(result) < 1.5 < oracles.Cells(edges, INK.T).ratio(result)
    assert not result.lost.any()


def test_refusals(tmp_path):
    Image.new("L", (9, 9), 255).save(tmp_path / "blank.png")
    Image.new("RGBA", (9, 9)).save(tmp_path / "clear.png")
    Image.new("1", (9000, 9000)).save(tmp_path / "enormous.png")
    Image.fromarray(DARK).save(tmp_path / "cut.png")
    (tmp_path / "cut.png").write_bytes((tmp_path / "cut.png").read_bytes()[:60])
    for name, words in [("blank", "blank"), ("clear", "blank"), ("enormous", "too large"), ("cut", "corrupt")]:
        with pytest.raises(ValueError, match=f"is {words}"):
            aj.from_image(tmp_path / f"{name}.png")
