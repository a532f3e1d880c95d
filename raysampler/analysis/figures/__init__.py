"""The plots behind `raysampler.plots`. Each model's module also lists, as `gallery`, what its report shows."""
