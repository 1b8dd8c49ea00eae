/* A library with one store. */

void add(volatile long *place) { ++*place; }
