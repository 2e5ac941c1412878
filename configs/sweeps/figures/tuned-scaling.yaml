# Growing sizes at 20 tokens a parameter.
extends: tuned
scales:
  cpu:
    axes: {heads: [2, 3, 4, 5]}
    search: {max_heads: 4}
  paper:
    axes: {heads: [6, 8, 10, 12, 14, 16]}
    search: {max_heads: 12}
