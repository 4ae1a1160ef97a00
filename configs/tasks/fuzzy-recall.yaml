# MAD's fuzzy in-context recall, at its baseline's sizes. Add --task.published true for MAD's own, harder keys.
task:
  class_path: kla.data.synthetic.FuzzyRecall
  init_args: {vocab_size: 16, seq_len: 128, span: 3, grow_from: 24, grow_steps: [1000, 2500], batch_size: 8}
model:
  mixers: full
  num_hidden_layers: 1
  intermediate_size: 32
  conv_size: 8  # a key and its value
  tie_word_embeddings: false
  initializer_range: 0.1
  optimizer: adamw
  schedule: cosine
  lr: 3e-3
  final_lr_ratio: 0
  betas: [0.9, 0.99]
  warmup_steps: 50
  weight_decay: 0
trainer: {max_steps: 3500}
