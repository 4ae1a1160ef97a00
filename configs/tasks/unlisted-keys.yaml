# Multi-query associative recall whose validation examples also ask for keys that were never listed.
task:
  class_path: kla.data.synthetic.MultiQueryRecall
  init_args: {vocab_size: 256, seq_len: 64, pairs: 16, unlisted: 16, grow_from: 12, grow_steps: [150, 400], batch_size: 16}
model:
  mixers: full
  hidden_size: 64
  num_hidden_layers: 1
  intermediate_size: 16
  num_heads: 1
  d_state: 64
  expand: 2
  conv_size: 2
  initializer_range: 0.1
  optimizer: adamw
  schedule: cosine
  lr: 1e-2
  final_lr_ratio: 0
  betas: [0.9, 0.99]
  warmup_steps: 50
  weight_decay: 0
trainer: {max_steps: 1000}
