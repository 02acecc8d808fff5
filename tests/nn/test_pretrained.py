import copy
import json
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchcdp
from torchcdp import ConformalRegressor
from torchcdp.nn import Pretrained

transformers = pytest.importorskip("transformers")
Image = pytest.importorskip("PIL.Image")
tiny = pytest.importorskip("tiny_models")

TEXTS, Y = tiny.texts_and_labels(200)
PIXELS = torch.randint(256, (6, 3, 8, 8), generator=torch.Generator().manual_seed(0)).byte()
pytestmark = pytest.mark.filterwarnings("ignore:on held-out rows")


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    return tiny.text_folder(tmp_path_factory.mktemp("text"))


@pytest.fixture(scope="module")
def vision(tmp_path_factory):
    return tiny.image_folder(tmp_path_factory.mktemp("vision"))


def model_of(net):
    return ConformalRegressor(net, backend="torch")


@pytest.mark.parametrize("pooling", ["mean", "first", "last"])
@pytest.mark.parametrize("rows", [TEXTS[:40], list(zip(TEXTS[:5], TEXTS[5:10], strict=True))])
def test_features_are_those_of_the_model_on_one_unpadded_text(text, pooling, rows):
    backbone, tokenizer = transformers.AutoModel.from_pretrained(text), tiny.tokenizer()
    pool = {"mean": lambda s: s.mean(0), "first": lambda s: s[0], "last": lambda s: s[-1]}[pooling]
    tokens = (tokenizer([row], return_tensors="pt") for row in rows)
    expected = torch.stack([pool(backbone(**row).last_hidden_state[0]) for row in tokens])
    torch.testing.assert_close(Pretrained(text, pooling=pooling).encoder.embed(rows), expected)


def test_every_form_of_text_gives_the_same_grid(text):
    model, texts, tokenizer = model_of(Pretrained(text)), [*TEXTS[:5], ""], tiny.tokenizer()
    frame = pd.DataFrame({"price": range(6), "title": [*texts[:5], None]})
    forms = [
        np.array(texts),
        frame,
        frame.title,
        frame.title.astype("category"),
        tokenizer(texts),
        tokenizer(texts, padding=True, return_tensors="pt"),
        torch.utils.data.Subset(texts, range(6)),
    ]
    for x in forms:
        torch.testing.assert_close(model.quantiles(x), model.quantiles(texts), atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="x has no column 'title'"):
        model.quantiles(frame.rename(columns={"title": "id"}))
    with pytest.raises(ValueError, match=r"which of \['title', 'id'\]"):
        model_of(Pretrained(text)).quantiles(frame.assign(id="a"))
    paired = model_of(Pretrained(text, column=["id", "title"]))
    pairs = [("red", title) for title in texts]
    assert torch.equal(paired.quantiles(frame.assign(id="red")), paired.quantiles(pairs))


@pytest.mark.parametrize("size", [2, 3])  # Two pairs look alike when they are taken apart.
def test_a_loader_of_pairs_gives_the_rows_of_a_list(text, size):
    model, pairs = model_of(Pretrained(text)), list(zip(TEXTS[:8], TEXTS[8:16], strict=True))
    labelled = torch.utils.data.DataLoader(list(zip(pairs, Y, strict=False)), size)
    expected = model.fit(labelled, epochs=1).quantiles(pairs)
    for loader in labelled, torch.utils.data.DataLoader(pairs, size):
        torch.testing.assert_close(model.quantiles(loader), expected, atol=1e-4, rtol=0)


def test_a_plain_transformers_model_points_to_pretrained():
    with pytest.raises(TypeError, match=r"for strings.*Pretrained"):
        model_of(tiny.text_model("BertForSequenceClassification")).quantiles(TEXTS)
    net = nn.Sequential(tiny.text_model(), torchcdp.nn.MixtureHead(16))
    with pytest.raises(TypeError, match=r"tensor of features.*Pretrained"):
        model_of(net).quantiles(tiny.tokenizer()(TEXTS[:1], return_tensors="pt"))


def test_every_form_of_image_gives_the_models_own_features(vision, tmp_path):
    net, backbone = Pretrained(vision), transformers.AutoModel.from_pretrained(vision)
    values = PIXELS / 127.5 - 1
    expected = backbone(values).pooler_output.flatten(1)
    images = [Image.fromarray(pixels.permute(1, 2, 0).numpy()) for pixels in PIXELS]
    paths = [tmp_path / f"{row}.png" for row in range(6)]
    for image, path in zip(images, paths, strict=True):
        image.save(path)
    torch.testing.assert_close(net.encoder.embed(images), expected)
    model, channels_last = model_of(net), PIXELS.permute(0, 2, 3, 1).numpy()
    frame = pd.DataFrame({"file": list(map(str, paths))})
    for x in PIXELS, PIXELS / 255, channels_last, paths, frame, {"pixel_values": values}:
        torch.testing.assert_close(model.quantiles(x), model.quantiles(images), atol=1e-4, rtol=0)
    deep = Image.fromarray(PIXELS[0, 0].numpy().astype(np.uint16) * 257)
    assert torch.equal(model.quantiles([deep]), model.quantiles(PIXELS[:1, :1]))
    assert model.quantiles([images[0], images[1].resize((5, 11))]).shape == (2, 129)


@pytest.mark.parametrize("freeze", [False, True])
def test_a_bad_row_is_named(text, vision, freeze, tmp_path):
    Image.fromarray(PIXELS[0, 0].numpy()).save(good := tmp_path / "good.png")
    (cut := tmp_path / "cut.png").write_bytes(good.read_bytes()[:60])
    model = model_of(Pretrained(vision, freeze=freeze))
    for bad, cause in (tmp_path / "gone.png", "gone.png"), (cut, "cut.png"), (None, "'None'"):
        paths = [*[good] * 37, bad, good, good]
        for call in model.fit, model.calibrate:
            with pytest.raises(ValueError, match=f"row 37 of x is not a readable image.*{cause}"):
                call(paths, Y[:40])
    with pytest.raises(ValueError, match=r"row 0 .* from 0 to 1.*pixel_values"):
        model.quantiles(PIXELS / 127.5 - 1)
    with pytest.raises(ValueError, match="row 2 of x must be a string"):
        model_of(Pretrained(text)).quantiles(["low and red", "low", 5])


def test_truncation_warns_once(text):
    model = model_of(Pretrained(text, max_length=4))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.quantiles(["low red"])
        assert not caught
        grids = [model.quantiles([words]) for words in ("low red blue", "low red and and")]
    assert ["max_length, 4 tokens" in str(warning.message) for warning in caught] == [True]
    assert torch.equal(*grids)


def test_a_frozen_backbone_runs_once_a_row_and_stays_as_it_is(text):
    net, rows = Pretrained(text, freeze=True), []
    before = copy.deepcopy(net.encoder.state_dict())
    net.encoder.backbone.embeddings.register_forward_hook(
        lambda layer, _, out: rows.extend([layer.training] * len(out))
    )
    model = model_of(net).fit(TEXTS, Y, epochs=25)
    assert rows == [False] * len(set(TEXTS))
    torch.testing.assert_close(net.encoder.state_dict(), before, atol=0, rtol=0)
    assert (model.median(TEXTS) - Y).abs().mean() < 1.5


@pytest.mark.parametrize(
    "options", [{}, {"lora": 2}, {"freeze": True, "head": "point"}, {"image_size": 12}], ids=str
)
def test_a_file_opens_with_no_net_and_no_folder(options, tmp_path):
    is_text = "image_size" not in options
    folder = (tiny.text_folder if is_text else tiny.image_folder)(tmp_path / "backbone")
    x = TEXTS[:36] if is_text else PIXELS.repeat(6, 1, 1, 1)
    model = model_of(net := Pretrained(folder, **options)).fit(x[:20], Y[:20], epochs=2)
    model.calibrate(x[20:], Y[20:36]).save(tmp_path / "model")
    folder.rename(tmp_path / "gone")
    loaded = torchcdp.load(tmp_path / "model")
    assert loaded.predict(x).tolist() == model.predict(x).tolist()
    trained = [[p.requires_grad for p in part.parameters()] for part in (loaded.net, net)]
    assert trained[0] == trained[1]
    model.load_state_dict(loaded.state_dict())
    assert model.net is net


def test_lora_trains_only_adapters_and_the_new_layers(text):
    net = Pretrained(text, lora={"r": 2, "target_modules": ["query"]})
    before = copy.deepcopy(dict(net.named_parameters()))
    model_of(net).fit(TEXTS[:40], Y[:40], epochs=2)
    moved = [name for name, p in net.named_parameters() if not torch.equal(p, before[name])]
    assert len(moved) == 6
    assert all("query.lora_" in name or name.startswith(("neck.", "head.")) for name in moved)


def test_a_saved_configuration_cannot_ask_for_code(text):
    config = json.loads(json.dumps(Pretrained(text).config))
    asks = {"auto_map": {"AutoModel": "a--b.C"}, "_attn_implementation": "a/b"}
    config["encoder"]["model"] |= asks | {"attn_implementation": "a/b"}
    built = Pretrained.from_config(config, None).encoder.backbone.config
    assert built._attn_implementation == "sdpa" and not hasattr(built, "auto_map")
    config["encoder"]["lora"] = {"megatron_core": "this"}
    with pytest.raises(ValueError, match="lora must be a rank or a dict of"):
        Pretrained.from_config(config, None)


def test_a_model_with_a_task_head_is_left_whole_and_serves_in_a_module_of_ones_own():
    given = tiny.text_model("BertForSequenceClassification")
    features = Pretrained(given, head=None, processor=tiny.tokenizer())
    net = nn.Sequential(features, torchcdp.nn.QuantileHead(features.width, 5))
    assert model_of(net).fit(TEXTS[:20], Y[:20], epochs=1).quantiles(TEXTS).shape == (200, 5)
    assert given(torch.tensor([[2, 5, 3]])).logits.shape == (1, 2)
    with pytest.raises(ValueError, match="came with no tokenizer"):
        Pretrained(given)(TEXTS)


def test_the_right_part_of_a_model_is_its_encoder():
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    vision = transformers.Dinov2Model(transformers.Dinov2Config(patch_size=4, **sizes))
    text = transformers.T5Model(transformers.T5Config(vocab_size=9, d_ff=8, **sizes))
    for model, encoder, x in (vision, vision, PIXELS / 255), (text, text.encoder, PIXELS[0, 0] % 9):
        x = {model.main_input_name: x if x.is_floating_point() else x.long()}
        features = Pretrained(model).eval().encoder(x)
        torch.testing.assert_close(features, encoder(**x).last_hidden_state.mean(1))


def test_what_cannot_be_opened_says_why(text, tmp_path, monkeypatch):
    from huggingface_hub import constants, errors

    with pytest.raises(FileNotFoundError, match=r"not a folder with a model's config\.json"):
        Pretrained(tmp_path)
    with pytest.raises(ValueError, match="at most the model's 12"):
        Pretrained(text, max_length=13)
    (tmp_path / "config.json").write_text('{"architecture": "resnet18", "pretrained_cfg": {}}')
    if not transformers.utils.is_timm_available():
        with pytest.raises(ValueError, match="a timm model cannot be rebuilt"):
            Pretrained(tmp_path)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(OSError, match="'some/model': it is not in the cache, and the hub cannot"):
        Pretrained("some/model")

    def unknown(*_, **__):
        raise OSError from errors.RepositoryNotFoundError.__new__(errors.RepositoryNotFoundError)

    monkeypatch.setattr(transformers.AutoModel, "from_pretrained", unknown)
    with pytest.raises(OSError, match="no folder has that name, and no model on the hub"):
        Pretrained("some/model")
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(ImportError, match=r"torchcdp\[transformers\]"):
        Pretrained(text)
