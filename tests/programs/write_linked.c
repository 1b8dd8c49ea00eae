/* Uses a library's variable, which the linker copies into this program. */
extern int state;
void bump(void);

int main(void) {
    bump();
    state = 10;
    return state - 10;
}
