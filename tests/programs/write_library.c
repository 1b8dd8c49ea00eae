/* A library whose constructor writes its state too. */
int state;

__attribute__((constructor)) static void start(void) { state++; }

void bump(void) { state++; }
