# fineweb-180m with a sliding window in every fourth layer, and so a cache of constant size. Not trained to the end by
# this project.
#   kla train --config fineweb-180m --config fineweb-180m-window
model:
  mixers: [diagonal, diagonal, diagonal, window]
  sliding_window: 512
  num_heads: 16
