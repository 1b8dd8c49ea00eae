/* A ring whose index wraps one step late, and so overwrites its own capacity. */

#include <memwatch.h>
#include <stdio.h>
#include <stdlib.h>

struct queue {
    int items[4], capacity, next;
};

static void push(struct queue *queue, int item) {
    if (queue->next > queue->capacity) queue->next = 0;
    queue->items[queue->next++] = item;
}

int main(void) {
    struct queue *queue = calloc(1, sizeof *queue);
    queue->capacity = 4;
    MEMWATCH(queue->capacity, memwatch.element_type = 'i');
    for (int item = 6; item > 0; item--) push(queue, item);
    printf("capacity: %d\n", queue->capacity);
}
