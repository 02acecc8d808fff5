# A larger default network, trained for longer: for those with minutes or a GPU.
defaults:
  - default
  - _self_

effort: thorough
