import array
import ctypes
import threading

import memwatch
import numpy

total = memwatch.watch(1, "total")
total += 4  # ADD
rate = memwatch.watch(0.5, "rate", track_threads=False)
rate.value = total * rate
name = memwatch.watch("añ", "name")
name += "o" * 100
blob = memwatch.watch(b"\0\1", "blob", mutation_depth=1)
blob.value = b"\2\0\0"
flag = ctypes.c_int(3)
proxy = memwatch.watch(flag, "flag", track_reads=True)
ctypes.memset(ctypes.byref(flag), 0, 1)  # MEMSET

data = bytearray(4)
with memwatch.watch(data, "data", sample=2, max_events=2):
    for byte in range(8):
        data[0] = byte
data += b"resized"
shorts = array.array("h", [1, 2])
memwatch.watch(shorts, "shorts", output_dir="apart")
shorts[1] = -2
grid = numpy.zeros((2, 2), order="F")
memwatch.watch(grid, "grid")


def größe():
    numpy.put(grid, 3, 1.5)  # PUT


worker = threading.Thread(target=größe)
worker.start()
worker.join()

for target, options in [([], {}), (grid[0], {}), (1, {"sample": 0}), (1 << 64, {})]:
    try:
        memwatch.watch(target, **options)
    except (TypeError, ValueError, OverflowError) as error:
        print(error)
print(
    total,
    f"{rate:.2f}",
    len(name),
    blob.value,
    proxy + 1,
    total > 4,
    name.upper()[:3],
    data,
)
