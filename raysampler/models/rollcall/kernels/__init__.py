"""The compiled steps. Those that take `first, stop, key` update that range of blocks, each from its own stream."""
