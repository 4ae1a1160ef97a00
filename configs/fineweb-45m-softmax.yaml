# The baseline for fineweb-45m: softmax attention in every layer. Not trained to the end by this project.
#   kla train --config fineweb-45m --config fineweb-45m-softmax
model:
  mixers: softmax
  num_heads: 8
