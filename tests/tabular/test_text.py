"""Free text as features of the default network, on data whose truth is known."""

import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchcdp
from torchcdp.inputs.notices import LeftOutWarning
from torchcdp.tabular.text import ngrams

ROWS = 400
pytestmark = pytest.mark.filterwarnings("ignore:on held-out rows", "ignore:.*calibration rows")


@pytest.fixture
def table():
    """A number; notes, of which half say "urgent" among random words; those; and noise."""
    rng = np.random.default_rng(0)
    words = ["".join(letters) for letters in rng.choice(list("abcdefghiklmo"), (200, 5))]
    urgent = rng.random(ROWS) < 0.5
    notes = [" ".join([*rng.choice(words, 3), *["Urgent"] * int(u)]) for u in urgent]
    x = pd.DataFrame({"note": notes, "age": rng.normal(size=ROWS)})
    return x, urgent, rng.normal(size=ROWS)


def fitted(x, y, **settings):
    model = torchcdp.ConformalRegressor(check_shift=False)
    return model.fit(x, y, **{"epochs": 15, "members": 2, "width": 16} | settings)


def test_a_word_moves_the_quantiles_however_much_else_varies(table, tmp_path):
    x, urgent, noise = table
    model = fitted(x, 10 * x.age + 3 * urgent + 0.3 * noise)
    plain = x.note[~urgent].iloc[0]
    new = pd.DataFrame({"note": [f"{plain} URGENT", plain, "", None], "age": 0})
    grid = model.quantiles(new)
    assert grid[:2, 64].tolist() == pytest.approx([3, 0], abs=0.8)
    assert torch.equal(grid[2], grid[3]) and torch.equal(model.quantiles(new[1:2])[0], grid[1])
    with pytest.warns(torchcdp.DataWarning, match="lacks the free text 'note'"):
        assert torch.equal(model.quantiles(new[["age"]]), model.quantiles(new.assign(note="")))
    model.calibrate(x[:20], noise[:20]).save(tmp_path / "model.safetensors")
    loaded = torchcdp.load(tmp_path / "model.safetensors")
    assert loaded.predict(new).tolist() == model.predict(new).tolist()


def test_a_pretrained_encoder_is_saved_with_the_model(table, tmp_path):
    pytest.importorskip("transformers")
    import tiny_models

    texts, y = tiny_models.texts_and_labels(300)
    texts = [f"{text} {note}" for text, note in zip(texts, table[0].note, strict=False)]
    x, folder = pd.DataFrame({"note": texts}), tmp_path / "encoder"
    folder.mkdir()
    model = fitted(x, y, text_encoder=tiny_models.text_folder(folder))
    assert np.corrcoef(model.quantiles(x)[:, 64], y)[0, 1] > 0.5
    model.calibrate(x[:20], y[:20]).save(tmp_path / "model.safetensors")
    shutil.rmtree(folder)
    loaded = torchcdp.load(tmp_path / "model.safetensors")
    assert loaded.net.text.encoder is not None
    assert loaded.predict(x[:5]).tolist() == model.predict(x[:5]).tolist()


def test_text_that_tells_only_the_spread_is_used(table):
    x, urgent, noise = table
    widths = fitted(x, noise * (1 + 9 * urgent)).quantiles(x, [0.05, 0.95]).diff()[:, 0]
    assert widths[urgent].mean() > 4 * widths[~urgent].mean()


def test_text_with_no_signal_changes_nothing(table):
    x, _, noise = table
    with pytest.warns(LeftOutWarning, match="does not help to predict y: 'note'"):
        model = fitted(x, x.age + noise, epochs=2)
    assert torch.equal(model.quantiles(x), fitted(x[["age"]], x.age + noise, epochs=2).quantiles(x))
    with warnings.catch_warnings(action="error"):
        assert torch.equal(model.quantiles(x[["age"]]), model.quantiles(x))


def test_text_that_only_names_a_subject_is_left_out(table):
    x, _, noise = table
    subjects = np.arange(ROWS) // 2
    with pytest.warns(LeftOutWarning, match="'note'"):
        fitted(x[["note"]].iloc[subjects], noise[subjects], subjects=subjects, epochs=1)


def test_buckets_are_those_of_saved_models_whatever_the_padding():
    def bucket(gram):
        value = ord(gram[0])
        for letter in gram[1:]:
            value = (value + ord(letter) * 1_000_003) * 1_000_003 % (2**31 - 1)
        return value % 2**15

    buckets, present = ngrams(torch.tensor([[*map(ord, "Aé"), 0, 0], [0] * 4]))
    grams = [" a", "aé", "é ", " aé", "aé ", " aé "]
    assert buckets[0][present[0]].tolist() == [*map(bucket, grams)]
    assert buckets[1][present[1]].tolist() == [bucket("  ")]
