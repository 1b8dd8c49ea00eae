void scale(double *values, long count, double factor) {
    for (long i = 0; i < count; i++) values[i] *= factor;
}

void clear(double *values, long count) {
    for (long i = 0; i <= count; i++) values[i] = 0;
}
