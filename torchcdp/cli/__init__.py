"""Internal: the commands. `train`, `predict` and `calibrate` hold one each.

Training goes through `datasets` (or `torch_data`), `splitting`, `models`, `fitting`, `trial` and
`figures` to `printout` and `report`. The other two open a model and its input through `saved`.
"""
