// A global in a namespace, and blocks from each form of operator new.
#include <string>
#include <vector>

namespace shop {
struct Cart { int items; };
Cart cart;
struct alignas(8192) Wide { int value; };

__attribute__((noinline)) void fill() {
    *(volatile int *)&cart.items = 3; // GLOBAL
    auto *one = new Cart;
    *(volatile int *)&one->items = 1; // ONE
    auto *many = new int[4];
    ((volatile int *)many)[3] = 2; // MANY
    auto *wide = new Wide;
    *(volatile int *)&wide->value = (unsigned long)wide % alignof(Wide) + 3; // WIDE
    std::vector<int> grown(100);
    ((volatile int *)grown.data())[99] = 4; // VECTOR
    delete one;
    delete[] many;
    delete wide;
}
}

int main() { shop::fill(); }
