// Qualified names, classes, and code from the standard library.
#include <array>
#include <atomic>
#include <sstream>
#include <string>
#include <vector>

namespace ns {
int state;
int only_here;
struct Base {
    virtual int kind() { return id; }
    int id;
    char shadowed;
};
struct Derived : Base {
    char shadowed;
    static int instances;
    std::atomic<int> refs;
};
int Derived::instances;
Derived object;
}

namespace core {
int mine;
}

int state;
std::string title;
std::ostringstream stream;
std::atomic<bool> stop;
std::atomic<unsigned long> total;
std::array<int, 4> slots;
std::vector<int> numbers;

template <class T> struct Box {
    static T made;
    __attribute__((noinline)) T *make(const std::vector<T> &, int seed) const {
        return new T(seed);
    }
};
template <class T> T Box<T>::made;

namespace {
volatile int hidden;
inline __attribute__((always_inline)) void hide(int value) {
    hidden = value; // hide
}
}

int next(int step, const char *) {
    static int count = step;
    return ++count;
}

void *volatile sink;

extern "C" __attribute__((noinline)) void bump() {
    total.fetch_add(1); // bump
}

int main(int argc, char **argv) {
    hide(argc);
    sink = Box<int>().make(numbers, argc);
    numbers.push_back(argc);
    return ++Box<int>::made + next(argc, *argv);
}
