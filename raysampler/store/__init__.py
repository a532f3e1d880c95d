"""The Zarr store: layout, draws and checkpoints."""
