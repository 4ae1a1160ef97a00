# The default model and recipe on tiny Shakespeare: input.txt of github.com/karpathy/char-rnn.
#   kla train --config shakespeare --data.source input.txt
# Add --model.mixers softmax for the baseline.
data:
  source: tinyshakespeare.txt
  seq_len: 64
  batch_size: 24
trainer:
  max_steps: 560
