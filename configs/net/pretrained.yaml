# A text or image model from transformers, fine-tuned on one column. It needs that extra.
_target_: torchcdp.nn.Pretrained
name: ???  # On the Hugging Face hub, or a folder.
column: null  # Of texts or image paths, or [a,b] for pairs. null: the only text column.
outputs: auto
head: mixture  # Or quantile, or point.
pooling: mean  # Or first, or last.
freeze: false  # true: train only the new layers.
lora: null  # A rank, to train low-rank adapters in place of the backbone.
max_length: null  # The most tokens in a text.
image_size: null  # The side of the square to which images are resized.
