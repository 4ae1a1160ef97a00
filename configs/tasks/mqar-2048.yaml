# Multi-query associative recall, at the length and vocabulary of the KLA paper.
task:
  class_path: kla.data.synthetic.MultiQueryRecall
  init_args: {vocab_size: 256, seq_len: 2048, pairs: 64, grow_from: 48, grow_steps: [400, 1800], batch_size: 1, val_samples: 64}
model:
  mixers: full
  hidden_size: 128
  num_hidden_layers: 1
  intermediate_size: 16
  num_heads: 1
  initializer_range: 0.1
  optimizer: adamw
  schedule: cosine
  lr: 3e-3
  final_lr_ratio: 0
  betas: [0.9, 0.99]
  warmup_steps: 50
  weight_decay: 0
trainer: {max_steps: 2300}
