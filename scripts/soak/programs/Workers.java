import java.util.stream.IntStream;

/** Collections, null checks and a stack overflow, for all of which the JVM uses SIGSEGV, and a child process. */
public class Workers {
    static int descend(int depth) {
        return descend(depth + 1) + 1;
    }

    static long churn(int seed) {
        long sum = 0;
        for (int i = 0; i < 2_000_000; i++) {
            String text = i % 100_000 == 99_999 ? null : Integer.toString(i + seed);
            try {
                sum += text.length();
            } catch (NullPointerException expected) {
                sum++;
            }
        }
        return sum;
    }

    public static void main(String[] arguments) throws Exception {
        System.out.println(IntStream.range(0, 8).parallel().mapToLong(Workers::churn).sum());
        try {
            descend(0);
        } catch (StackOverflowError expected) {
            System.out.println("overflow");
        }
        System.out.println(new ProcessBuilder("sh", "-c", "exit 4").start().waitFor());
    }
}
