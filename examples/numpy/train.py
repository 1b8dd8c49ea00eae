"""The first weight becomes zero, and no line of Python sets it."""

import ctypes

import memwatch
import numpy  # type: ignore[import-not-found, unused-ignore]

filters = ctypes.CDLL("./filters.so")
model = numpy.ones(16)
gradients, weights = model[:8], model[8:]
memwatch.watch(weights, "weights")

start, count = ctypes.c_void_p(gradients.ctypes.data), ctypes.c_long(len(gradients))
filters.scale(start, count, ctypes.c_double(0.5))
filters.clear(start, count)
print("weights:", weights)
