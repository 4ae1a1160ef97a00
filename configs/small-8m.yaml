# 8M parameters with a vocabulary of 8,192, for up to an hour of one core. docs/results.md has the results.
#   python scripts/experiments/larger.py SOURCE
model:
  hidden_size: 256
  num_hidden_layers: 8
  lr: 5e-3
data:
  seq_len: 256
  batch_size: 8
  val_fraction: 0.03
trainer:
  max_steps: 1200
