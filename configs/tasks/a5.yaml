# Products of even permutations of five things. Words start at three tokens, since pairs can be learned by heart.
# They grow late, when the learning rate has fallen: on a long word, one large step can lose the group.
task:
  class_path: kla.data.synthetic.A5Composition
  init_args: {seq_len: 256, grow_from: 3, grow_steps: [600, 1800], revisit: true, batch_size: 4, val_samples: 128}
model:
  mixers: full
  rotate: if_full
  hidden_size: 64
  num_hidden_layers: 1
  intermediate_size: 16
  num_heads: 8
  d_state: 3
  conv_size: 1
  tie_word_embeddings: false
  initializer_range: 0.1
  optimizer: adamw
  schedule: cosine
  lr: 1e-2
  final_lr_ratio: 0
  betas: [0.9, 0.99]
  warmup_steps: 50
  weight_decay: 0.3
trainer: {max_steps: 2400}
