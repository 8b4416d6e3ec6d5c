"""What `sparse_encode` is made of. docs/encoding.md says which stage does what."""
