"""The parts that `reconstruction` is built from."""
