/* Frees a list, and takes each next pointer from a node that is gone. Nothing is ever written wrongly. */

#include <stdlib.h>

struct node {
    long key, value;
    struct node *next;
};

static struct node *make_node(struct node *next) {
    struct node *node = malloc(sizeof *node);
    *node = (struct node){.next = next};
    return node;
}

static void release(struct node *node) { free(node); }

int main(void) {
    for (struct node *node = make_node(make_node(NULL)); node; node = node->next) release(node);
}
