# nanoGPT's recipe for a CPU, to compare with. Put it after the config shakespeare:
#   kla train --config shakespeare --config shakespeare-adamw --data.source input.txt
model:
  initializer_range: 0.02
  optimizer: adamw
  schedule: cosine
  lr: 1e-3
  final_lr_ratio: 0.1
  betas: [0.9, 0.99]
  warmup_steps: 100
data:
  batch_size: 12
trainer:
  max_steps: 2000
