# Enough to check a set-up, and too little for small sets.
defaults:
  - default
  - _self_

epochs: 3
