//! libmemwatch.so: the part of memwatch that runs inside the watched program.
