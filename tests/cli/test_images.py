import gzip
import struct
from pathlib import Path

import numpy as np
import png
import pytest
import tifffile
from PIL import Image

import activejax as aj
from activejax.cli.training_data import examples_from
from activejax.readers.images import read_stack
from activejax.readers.pictures import read_pixels

IMAGES = np.random.default_rng(0).integers(0, 256, (24, 4, 6), np.uint8)
FLAGS = {
    "where": (),
    **dict.fromkeys(("columns", "separator", "decimal", "encoding", "weights", "condition", "image_shape")),
}


def folder_of(images):
    for index, image in enumerate(images):
        path = Path("pictures", "ab"[index // 12], f"{index:02}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(path)


@pytest.mark.quick
def test_every_kind_of_stack_reads_alike(command):
    folder_of(IMAGES)
    Path("pictures/a/.DS_Store").write_text("clutter")
    idx = struct.pack(">4B3I", 0, 0, 8, 3, *IMAGES.shape) + IMAGES.tobytes()
    Path("plain-ubyte").write_bytes(idx)
    Path("packed.gz").write_bytes(gzip.compress(idx))
    np.save("stack.npy", IMAGES)
    np.savez_compressed("stack.npz", images=IMAGES, labels=np.arange(24) // 12)
    for path in ("pictures", "plain-ubyte", "packed.gz", "stack.npy", "stack.npz"):
        np.testing.assert_array_equal(read_stack(path).images, IMAGES)
    assert read_stack("pictures").labels[[0, -1]].tolist() == ["a", "b"] and read_stack("stack.npz").labels[-1] == 1

    Path("packed.gz").write_bytes(gzip.compress(idx)[:-20])
    assert "truncated" in command("train packed.gz")[1]
    Path("pictures/a/odd.png").write_text("notes")
    assert "odd.png is corrupt" in command("train pictures")[1]


@pytest.mark.quick
def test_folders_as_people_keep_them(tmp_path):
    def saved(name, pixels):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(tmp_path / name)

    colour, shape = np.stack([IMAGES[0]] * 3, axis=2), np.full((4, 6, 4), 255, np.uint8)
    shape[:, 3:, 3] = 0
    for name, pixels in {
        "cat/a": colour,
        "cat/b": IMAGES[0],
        "dog/c": np.full((8, 20, 3), 77, np.uint8),
        "dog/d": shape,
    }.items():
        saved(f"pets/train/{name}.png", pixels)
    saved("pets/test/cat/e.png", colour)
    (tmp_path / "pets/train/cat/a.txt").write_text("a caption")
    images, labels, notes = read_stack(tmp_path / "pets")
    np.testing.assert_array_equal(images, [colour, colour, 0 * colour + 77, shape[..., 3:].repeat(3, 2)])
    assert labels.tolist() == ["cat", "cat", "dog", "dog"]
    assert all(
        word in ". ".join(notes) for word in ("a.txt", "Left out test", "1 scaled", "grey to colour", "on black")
    )

    saved("flat/a.png", np.zeros((200, 100), np.uint8))
    saved("flat/b.png", np.full((200, 100), 65_535, np.uint16))
    (tmp_path / "flat/metadata.csv").write_text("file_name,label\nb.png,bright\na.png,dark\n")
    images, labels, _ = read_stack(tmp_path / "flat")
    assert (
        images.shape == (2, 64, 32)
        and images.mean(axis=(1, 2)).tolist() == [0, 255]
        and labels.tolist() == ["dark", "bright"]
    )


def test_from_a_folder_to_a_contact_sheet(command):
    folder_of(IMAGES)
    status, text = command("train pictures --network mlp --steps 4 --batch-size 4 --out model")
    assert (
        status == 0
        and "the labels a, b" in text
        and "Held-out log-likelihood" in text
        and Path("model/samples.png").exists()
    )
    assert command("sample --target model/model.aj --given b --guidance 2 -n 8 --out out")[0] == 0
    pixels = aj.read_samples("out/samples.csv").values
    assert pixels.shape == (8, 24) and IMAGES.min() <= pixels.min() < pixels.max() <= IMAGES.max()
    assert "Unknown label 'c'" in command("sample --target model/model.aj --given c")[1]


@pytest.mark.quick
def test_columns_of_weights_and_conditions(tmp_path):
    (tmp_path / "a.csv").write_text("x,w,kind,dose\n1,2,cat,0.5\n3,4,,0.7\n5,6,dog,0.9\n")
    flags = {**FLAGS, "data": str(tmp_path / "a.csv"), "weights": "w", "missing": "refuse", "kinds": "auto"}
    with pytest.warns(aj.ActivejaxWarning, match="Dropped 1 of 3"):
        labelled = examples_from({**flags, "condition": "kind"})
    assert (labelled.data.columns, labelled.weights.tolist(), labelled.conditions.tolist()) == (
        ("x", "dose"),
        [2, 6],
        ["cat", "dog"],
    )
    assert examples_from({**flags, "condition": "dose"}).conditions.ravel().tolist() == [0.5, 0.7, 0.9]


@pytest.mark.quick
def test_deep_pictures_keep_their_depth_and_stacks_are_refused(tmp_path):
    deep = np.random.default_rng(0).integers(0, 1000, (5, 7, 3), np.uint16)
    tifffile.imwrite(tmp_path / "colour.tif", deep, photometric="rgb")
    tifffile.imwrite(tmp_path / "double.tif", deep[..., 0] / 7.0)
    png.from_array(deep.reshape(5, -1), "RGB;16").save(tmp_path / "colour.png")
    for name, wanted in (("colour.tif", deep), ("colour.png", deep), ("double.tif", deep[..., 0] / 7.0)):
        np.testing.assert_array_equal(read_pixels(tmp_path / name), wanted)
    tifffile.imwrite(tmp_path / "stack.tif", IMAGES, photometric="minisblack")
    with pytest.raises(ValueError, match="stack of 24 pictures"):
        aj.from_image(tmp_path / "stack.tif")
