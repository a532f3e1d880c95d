"""The former names of `numerics.simd`."""

from raysampler.numerics.simd import *  # noqa: F403
from raysampler.numerics.simd import GENERATORS, exp_minus, next_uniform, seed_generators

LANES, decay, lane_uniform, seed_lanes = GENERATORS, exp_minus, next_uniform, seed_generators
