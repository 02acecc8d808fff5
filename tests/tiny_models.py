"""Small transformers models with random parameters, saved as a user's folder would be."""

import torch
import transformers

WORDS = ["low", "high", "red", "blue", "and"]


def text_model(kind="BertModel", **config):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    settings = transformers.BertConfig(
        vocab_size=10, num_hidden_layers=1, max_position_embeddings=12, **sizes, **config
    )
    return getattr(transformers, kind)(settings)


def tokenizer():
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]
    return transformers.BertTokenizer({token: i for i, token in enumerate(tokens)})


def text_folder(path):
    """A model that has been "pretrained" to tell "low" from "high"."""
    model = text_model()
    words = model.embeddings.word_embeddings.weight.data
    words[5] = torch.tensor([1.0, -1.0]).repeat(8)
    words[6] = -words[5]
    model.save_pretrained(path)
    tokenizer().save_pretrained(path)
    return path


def image_folder(path):
    torch.manual_seed(0)
    sizes = {"embedding_size": 8, "hidden_sizes": [8], "depths": [1], "layer_type": "basic"}
    transformers.ResNetModel(transformers.ResNetConfig(**sizes)).save_pretrained(path)
    transformers.ViTImageProcessorPil(size={"height": 8, "width": 8}).save_pretrained(path)
    return path


def texts_and_labels(count):
    """The first word decides the label, and up to three others follow it."""
    generator = torch.Generator().manual_seed(0)
    high, more = (torch.randint(top, (count,), generator=generator) for top in (2, 4))
    texts = [" ".join([WORDS[h], *WORDS[2 : 2 + m]]) for h, m in zip(high, more, strict=True)]
    return texts, 10.0 * high + torch.randn(count, generator=generator)
