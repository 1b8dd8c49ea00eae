import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.util.Locale;
import java.util.Map;

/** Point selects on PostgreSQL through JDBC, one after another. Prints how many it ran per second. */
public final class Selects {
    private Selects() {}

    private static void run(PreparedStatement query, int count) throws SQLException {
        for (int index = 0; index < count; index++) {
            query.setInt(1, 1 + index * 7919 % 100_000);
            try (ResultSet row = query.executeQuery()) {
                while (row.next()) {
                    row.getInt(1);
                }
            }
        }
    }

    public static void main(String[] arguments) throws SQLException {
        int count = Integer.parseInt(arguments[0]);
        Map<String, String> env = System.getenv();
        String url = "jdbc:postgresql://" + env.get("PGHOST") + ":" + env.get("PGPORT") + "/" + env.get("PGDATABASE")
                + "?sslmode=" + env.get("PGSSLMODE");
        try (Connection link = DriverManager.getConnection(url, env.get("PGUSER"), env.get("PGPASSWORD"))) {
            PreparedStatement query = link.prepareStatement("select abalance from pgbench_accounts where aid = ?");
            // The first round lets the JVM compile.
            run(query, count);
            long start = System.nanoTime();
            run(query, count);
            System.out.printf(Locale.ROOT, "tps = %f%n", count * 1e9 / (System.nanoTime() - start));
        }
    }
}
