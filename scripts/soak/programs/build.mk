program: one.o two.o three.o
	echo 'int one(void), two(void), three(void); int main(void) { return one() + two() + three(); }' | gcc -xc - -xnone $^ -o $@
	./program; echo $$?; cksum $^

one.o two.o three.o: %.o:
	printf '#include <stdlib.h>\nint $*(void) { return atoi("7"); }' | gcc -O2 -xc -c - -o $@
