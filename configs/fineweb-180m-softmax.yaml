# The baseline for fineweb-180m: softmax attention in every layer. Not trained to the end by this project.
#   kla train --config fineweb-180m --config fineweb-180m-softmax
model:
  mixers: softmax
  num_heads: 16
