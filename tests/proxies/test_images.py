"""Images from files, a user's own network, and several sources on one head."""

import numpy as np
import pandas as pd
import pytest
import torch
import transformers as hf
from numpy.testing import assert_allclose
from PIL import Image
from sklearn.decomposition import PCA
from torch import nn

import torchproxy as tp
from tests.proxies import tiny
from tests.proxies.test_contract import IMAGES, MODEL, SHOP, TEXTS, tuned
from torchproxy.cli.main import main
from torchproxy.limits import LIMITS


def small(image):
    return torch.tensor(np.asarray(image.resize((8, 8)))).permute(2, 0, 1) / 255


def network():
    torch.manual_seed(1)
    layers = ((nn.Conv2d(size, size + 2, 3), nn.BatchNorm2d(size + 2), nn.Tanh()) for size in (3, 5, 7))
    return nn.Sequential(*(nn.Sequential(*layer) for layer in layers))


@pytest.fixture
def colours():
    """Its embedding is an image's mean colour."""
    return tp.ImageEncoder(nn.Identity(), small)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "covers").mkdir()
    for product, image in IMAGES.items():
        image.save(tmp_path / "covers" / f"{product}.png")
    return tmp_path / "covers"


def test_a_folder_a_column_of_paths_and_pil_images_agree(colours, folder):
    (folder / "._coffee-1.png").write_text("A Mac leaves these.")
    table = pd.DataFrame({"id": list(IMAGES), "cover": [f"covers/{product}.png" for product in IMAGES]})
    table.to_csv(folder.parent / "products.csv", index=False)
    expected = np.array([small(image).mean((1, 2)) for image in IMAGES.values()])
    for given in (folder, IMAGES, tp.read_images(folder.parent / "products.csv", "id", ["cover"])):
        assert_allclose(colours.embed(given).loc[list(IMAGES)], expected, atol=1e-6)
    (folder / "both").mkdir()
    for name in ("coffee-1", "coffee-2"):
        IMAGES[name].save(folder / "both" / f"{name}.BMP")
    assert_allclose(colours.embed(folder).loc["both"], expected[:2].mean(0), atol=1e-6)


def test_transparency_depth_and_rotation_are_read_as_a_viewer_shows_them(tmp_path):
    Image.new("RGBA", (4, 4), (0, 0, 0, 0)).save(tmp_path / "clear.png")
    Image.fromarray(np.full((4, 4), 2**15, np.uint16)).save(tmp_path / "deep.png")
    upright, turned = Image.fromarray(np.tri(4, dtype=np.uint8) * 255), Image.Exif()
    turned[0x0112] = 3
    upright.rotate(180).save(tmp_path / "turned.png", exif=turned)
    found = tp.ImageEncoder(nn.Flatten(), lambda image: np.array(image)[..., 0]).embed(tmp_path)
    assert (found.loc["clear"] == 255).all() and (found.loc["deep"] == 128).all()
    assert_allclose(found.loc["turned"], np.ravel(upright))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda file: file.write_text("<html>Not found</html>"), "it is none of JPEG"),
        (lambda file: file.write_bytes(file.read_bytes()[:-200]), "truncated"),
        (lambda file: file.unlink(), "No such file"),
        (lambda file: Image.new("1", (8001, 8000)).save(file), f"the limit is {LIMITS['pixels in an image']:,}"),
        (lambda file: Image.new("1", (14000, 14000)).save(file), "the limit"),
        (lambda file: Image.new("F", (4, 4)).save(file, "TIFF"), "range of brightness"),
    ],
)
def test_an_unreadable_or_oversized_image_is_named(colours, folder, spoil, message):
    paths = {product: folder / f"{product}.png" for product in IMAGES}
    spoil(paths["coffee-3"])
    with pytest.raises(tp.InputError, match=message) as caught:
        colours.embed(paths)
    assert "coffee-3.png' of product 'coffee-3'" in str(caught.value)


def test_other_bad_images_are_named(colours, folder):
    for given, message in (
        ({"x": "https://example.com/x.png"}, "web address"),
        ({"x": None}, "missing for product 'x'"),
    ):
        with pytest.raises(tp.InputError, match=message):
            colours.embed(given)
    with pytest.raises(tp.InputError, match="product 'y' another shape"):
        tp.ImageEncoder(nn.Flatten(), np.array).embed({"x": Image.new("RGB", (3, 3)), "y": Image.new("RGB", (3, 4))})
    (folder / "coffee-2.png").unlink()
    with pytest.raises(tp.InputError, match="no product 'coffee-2' in the images"):
        tuned(colours, folder, "head")


@pytest.mark.parametrize(("depth", "moving"), [("head", ""), ("top", "2"), ("lora", "012"), ("full", "012")])
def test_any_module_trains_at_every_depth_and_is_saved_without_its_code(depth, moving, tmp_path):
    encoder = tp.ImageEncoder(network(), small)
    fit = tuned(encoder, IMAGES, depth)
    before, after = encoder.state_dict(), fit.tuning.network.encoder.state_dict()
    moved = [name for name, value in before.items() if not torch.equal(value, after[name])]
    assert {name.split(".")[3] for name in moved} == set(moving) and not any("running" in name for name in moved)
    fit.save(tmp_path / "fit")
    assert_allclose(tp.embed(tp.load(tmp_path / "fit", encoder=encoder), IMAGES), fit.proxies, atol=1e-5)
    with pytest.raises(tp.InputError, match="encoder="):
        tp.embed(tp.load(tmp_path / "fit"), IMAGES)


def test_several_sources_start_at_the_components_of_equally_scaled_blocks(tmp_path):
    facts = SHOP.attributes * [1000, 0.01]
    encoders = {
        "words": tp.TextEncoder(tiny.sentence_model(tmp_path / "raw")),
        "cover": tp.ImageEncoder(network(), small),
    }
    inputs = {"words": TEXTS, "cover": IMAGES, "facts": facts}
    fit = tuned(encoders | {"facts": None}, inputs, "top")
    blocks = [encoders["words"].embed(TEXTS), encoders["cover"].embed(IMAGES), facts / facts.std()]
    expected = PCA(1, whiten=True).fit_transform(np.hstack([block / block.var().sum() ** 0.5 for block in blocks]))
    assert_allclose(fit.tuning.starting_proxies.abs(), np.abs(expected), atol=1e-4)
    for name, part in fit.tuning.network.encoder.items()[:2]:
        assert np.abs(part.embed(inputs[name]) - encoders[name].embed(inputs[name])).max(axis=None) > 1e-3
    fit.save(tmp_path / "fit")
    loaded = tp.load(tmp_path / "fit", encoder={"cover": encoders["cover"]})
    one = inputs | {"words": {"coffee-4": TEXTS["coffee-4"]}, "facts": facts.iloc[:, ::-1]}
    assert_allclose(tp.embed(loaded, one), fit.proxies.loc[["coffee-4"]], atol=1e-4)
    with pytest.raises(tp.InputError, match="with the keys 'words', 'cover', 'facts'"):
        tp.embed(loaded, TEXTS)
    with pytest.raises(tp.IdentificationError, match="'size' is the same for every product"):
        tuned({"facts": None}, {"facts": facts.assign(size=3)}, "head")


@pytest.mark.heavy
def test_a_config_tunes_on_images_texts_and_attributes(folder, capsys):
    home = folder.parent
    vision = tiny.plain(home / "vision", hf.ViTConfig(**tiny.VISION), tiny.image_processor())
    words = tiny.plain(home / "words", hf.BertConfig(**tiny.TEXT))
    SHOP.choices.to_csv(home / "choices.csv", index=False)
    table = SHOP.attributes.assign(about=pd.Series(TEXTS), cover=[f"covers/{product}.png" for product in IMAGES])
    table.to_csv(home / "products.csv", index_label="product_id")
    tuning = "{depth: lora, folds: 0, max_epochs: 2, bfloat16: false, encoder_learning_rate: 0.01}"
    start = f"data: {{choices: choices.csv}}\nmodel: {{variables: [price]}}\nproxies: {{rank: 1, tuning: {tuning}, "
    every = (
        "texts: products.csv, columns: [about], encoder: words, attributes: products.csv, attribute_columns: [roast]"
    )
    encoders = {"texts": words, "images": tp.ImageEncoder(vision), "attributes": None}
    inputs = {"texts": TEXTS, "images": IMAGES, "attributes": SHOP.attributes[["roast"]]}
    for keys, expected in (
        ("images: covers", tuned(encoders["images"], IMAGES, "lora")),
        (f"images: products.csv, image_columns: [cover], {every}", tuned(encoders, inputs, "lora")),
    ):
        (home / "job.yaml").write_text(f"{start}image_encoder: vision, {keys}}}")
        assert main(["run", str(home / "job.yaml"), "--out", str(home / "out"), "--overwrite"]) == 0
        assert_allclose(tp.load(home / "out" / "fit").proxies.loc[list(MODEL.products)], expected.proxies, atol=1e-5)
    (folder / "coffee-5.png").write_text("")
    assert main(["check", str(home / "job.yaml")]) == 2 and "coffee-5.png" in capsys.readouterr().err
